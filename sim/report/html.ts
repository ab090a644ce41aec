/** Markup that is safe to place in a page. */
export class Html {
  constructor(readonly text: string) {}
}

type Content = Html | string | number | readonly Content[]

/** A template whose every value is escaped, unless it is `Html` itself. */
export function html(literals: TemplateStringsArray, ...values: Content[]): Html {
  return new Html(literals.reduce((text, literal, place) => text + render(values[place - 1]) + literal))
}

function render(content: Content): string {
  if (content instanceof Html) return content.text
  if (typeof content === 'object') return content.map(render).join('')
  return String(content).replace(/[&<>"']/g, character => `&#${character.charCodeAt(0)};`)
}
