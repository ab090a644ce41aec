// The servers that DiSCO is measured against. Each listens on loopback and ends with this process.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, readFileSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { freePort } from '../../test/support/postgis.js'
import { eventually, temporaryFolder } from '../../test/support/processes.js'

async function serve(program, args, port) {
  const child = spawn(program, args, { stdio: 'ignore' })
  process.once('exit', () => child.kill())
  await once(child, 'spawn')
  await eventually(
    program,
    () =>
      new Promise(resolve => {
        const socket = connect(port, '127.0.0.1', () => resolve(socket.destroy())).on('error', () => resolve(false))
      }),
    20_000
  )
  return { url: `http://127.0.0.1:${port}`, stop: () => child.kill() }
}

/** The ceiling: `node:http` sending one body of that size, whatever is asked. */
export async function startFixedBody(bytes) {
  const port = await freePort()
  return serve(
    process.execPath,
    [
      '-e',
      `
    const body = Buffer.alloc(${Math.round(bytes)}, 'x')
    const headers = ['Content-Type', 'application/geo+json', 'Content-Length', String(body.length)]
    require('node:http').createServer((request, response) => response.writeHead(200, headers).end(body))
      .listen(${port}, '127.0.0.1')`
    ],
    port
  )
}

/** nginx caching by URL in front of `peerUrl`. `hitShare` reads its log. */
export async function startNginx(peerUrl) {
  const [port, folder] = [await freePort(), temporaryFolder()]
  chmodSync(folder, 0o777)
  writeFileSync(
    join(folder, 'nginx.conf'),
    `
    daemon off; pid nginx.pid; error_log error.log; events {}
    http {
      ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(name => `${name}_temp_path ${name};`).join(' ')}
      log_format outcome $upstream_cache_status; access_log access.log outcome;
      proxy_cache_path cache keys_zone=answers:16m max_size=256m;
      upstream api { server ${new URL(peerUrl).host}; keepalive 16; }
      server {
        listen 127.0.0.1:${port};
        location / {
          proxy_pass http://api; proxy_http_version 1.1; proxy_set_header Connection "";
          proxy_cache answers; proxy_cache_valid 200 1h; proxy_ignore_headers Cache-Control Vary;
        }
      }
    }`
  )
  const hitShare = () => {
    const outcomes = readFileSync(join(folder, 'access.log'), 'utf8').trim().split('\n')
    return outcomes.filter(outcome => outcome === 'HIT').length / outcomes.length
  }
  return { ...(await serve('nginx', ['-p', folder, '-c', 'nginx.conf', '-e', 'error.log'], port)), hitShare }
}

/**
 * `pipeline` sends commands without waiting for replies, which is the most that Redis can do, and returns their rate.
 */
export async function startRedis() {
  const port = await freePort()
  const server = await serve(
    'redis-server',
    ['--bind', '127.0.0.1', '--port', port, '--save', '', '--dir', temporaryFolder()],
    port
  )
  const cli = (args, input) =>
    execFileSync('redis-cli', ['-h', '127.0.0.1', '-p', port, ...args], { input, encoding: 'utf8' })
  return {
    ...server,
    ask: command =>
      cli(command)
        .split('\n')
        .filter(line => line !== ''),
    pipeline(commands) {
      const input = commands.map(words => `${words.join(' ')}\r\n`).join('')
      const startedMs = performance.now()
      const report = cli(['--pipe'], input)
      if (!report.includes(`errors: 0, replies: ${commands.length}`)) throw new Error(report)
      return (1000 * commands.length) / (performance.now() - startedMs)
    }
  }
}
