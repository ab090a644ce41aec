import { changeContract } from './change-contract.js'
import { trackingSuite } from './postgis-tracking.js'

const { test, follow } = trackingSuite()

changeContract(test, follow)
