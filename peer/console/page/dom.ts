/** Strings reach the page only through this file, and only as text nodes, so data can never become markup. */

export function byId<Type extends HTMLElement = HTMLElement>(id: string): Type {
  return document.getElementById(id) as Type
}

export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className: string,
  ...children: Array<Node | string>
): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag)
  if (className !== '') made.className = className
  made.append(...children)
  return made
}

/**
 * Sets an element's text, and hides it while the text is empty. Unchanged text is left alone, so that a screen reader
 * does not repeat it.
 */
export function showText(target: HTMLElement, text = ''): void {
  if (target.textContent !== text) target.textContent = text
  target.hidden = text === ''
}

/** Sets the CSS variable `--color`, which the style sheet uses for a peer's colour. */
export function tinted<Type extends HTMLElement>(target: Type, color: string): Type {
  target.style.setProperty('--color', color)
  return target
}

export function showTab(id: string): void {
  for (const tab of document.querySelectorAll('[role=tab]')) {
    tab.ariaSelected = String(tab.id === id)
    byId(tab.getAttribute('aria-controls')!).hidden = tab.id !== id
  }
}

export function onSubmit(formId: string, action: () => void): void {
  byId(formId).addEventListener('submit', event => {
    event.preventDefault()
    action()
  })
}

/** The comma-separated types in a field, or `undefined` for all. */
export function typesIn(fieldId: string): string[] | undefined {
  const types = byId<HTMLInputElement>(fieldId)
    .value.split(',')
    .map(type => type.trim())
    .filter(type => type !== '')
  return types.length === 0 ? undefined : types
}
