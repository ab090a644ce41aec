import type { Plan } from '../../../model/query/plan.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import type { PeerNode } from '../../node/peer-node.js'
import type { Call } from '../server/call.js'
import { textTag } from '../server/entity-tag.js'
import type { Reply } from '../server/reply.js'

/** The route's reply, and with `explain=true` the member `explain` too: the plan of each query that the route made. */
export function explained(call: Call, route: (call: Call) => Promise<Reply>): Promise<Reply> {
  const value = call.target.parameters.get('explain')
  if (value === undefined || value === 'false') return route(call)
  if (value !== 'true' && value !== '')
    throw new DiscoError('invalid', `explain must be true or false, not ${quote(value)}.`)
  return withPlans(call, route)
}

async function withPlans(call: Call, route: (call: Call) => Promise<Reply>): Promise<Reply> {
  const plans: Plan[] = []
  const query: PeerNode['query'] = async (asked, signal) => {
    const answer = await call.node.query({ ...asked, explain: true }, signal)
    plans.push(answer.plan!)
    return answer
  }
  const reply = await route({ ...call, node: { ...call.node, query } })
  // It takes the place of the closing brace.
  const tail = `,"explain":${JSON.stringify(plans)}}`
  return {
    ...reply,
    tag: reply.tag === undefined ? undefined : textTag(reply.tag + tail),
    byteLength: reply.byteLength - 1 + Buffer.byteLength(tail),
    write(target) {
      reply.write(target)
      target.write(tail, reply.byteLength - 1)
    }
  }
}
