import quick, { longSuites } from './ava.config.js'

export default { ...quick, files: longSuites }
