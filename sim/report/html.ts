/** Markup that is safe to place in a page. */
export class Html {
  constructor(readonly text: string) {}
}

type Content = Html | string | number | readonly Content[]

/**
 * A template that escapes every value, unless the value is `Html` itself.
 * It is not named `html`, because Prettier rewrites templates with that tag, and closes the elements left open.
 */
export function markup(literals: TemplateStringsArray, ...values: Content[]): Html {
  return new Html(literals.reduce((text, literal, index) => text + render(values[index - 1]) + literal))
}

export function tableRow(cells: readonly Content[], tag: 'td' | 'th' = 'td'): Html {
  return markup`<tr>${cells.map(cell => markup`<${tag}>${cell}</${tag}>`)}</tr>`
}

/** A table that scrolls sideways on a narrow screen. The first row is its heading. */
export function wideTable([heading, ...rows]: ReadonlyArray<readonly Content[]>): Html {
  return markup`<div class="wide"><table>${tableRow(heading, 'th')}${rows.map(row => tableRow(row))}</table></div>`
}

function render(content: Content): string {
  if (content instanceof Html) return content.text
  if (typeof content === 'object') return content.map(render).join('')
  return String(content).replace(/[&<>"']/g, character => `&#${character.charCodeAt(0)};`)
}
