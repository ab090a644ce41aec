// Preloaded into a peer with --expose-gc. On SIGUSR2 it collects garbage, and prints what is still alive.
let serial = 0
process.on('SIGUSR2', () => {
  globalThis.gc()
  // Buffers are given back only after the collection.
  setTimeout(() => {
    globalThis.gc()
    console.log(`memory ${++serial} ${JSON.stringify(process.memoryUsage())}`)
  }, 20)
})
