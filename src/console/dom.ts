// Draws a description of the page into the DOM, and touches only what differs, so that a refresh leaves
// focus, selection and typed text alone. A string always becomes a text node: nothing here parses HTML.

type Style = Record<string, string>;
type Props = Record<string, string | boolean | undefined | Style | ((event: Event) => void)>;

export interface Tag {
  name: keyof HTMLElementTagNameMap;
  /** Attributes, `on…` handlers, `style`, and a `key` by which a list's entry keeps its element. */
  props: Props;
  children: Child[];
}

export type Child = Tag | string | false | undefined | Child[];

export function h(name: Tag['name'], props: Props = {}, ...children: Child[]): Tag {
  return { name, props, children };
}

const identities = new WeakMap<Node, string>();
const drawnProps = new WeakMap<Node, Props>();

/** Without a key, a child is known by its place, and an absent child still has one. */
function flatten(child: Child, place: string): [identity: string, Tag | string][] {
  if (!child) return [];
  if (Array.isArray(child)) return child.flatMap((entry, index) => flatten(entry, `${place}.${index}`));
  if (typeof child === 'string') return [[place, child]];
  const { key } = child.props;
  return [[typeof key === 'string' ? `${child.name}#${key}` : child.name + place, child]];
}

function update(element: HTMLElement, { props, children }: Tag): void {
  const before = drawnProps.get(element) ?? {};
  for (const name of Object.keys({ ...before, ...props })) {
    const value = props[name];
    if (name === 'key' || value === before[name]) continue;
    if (typeof value === 'function' || name.startsWith('on')) Reflect.set(element, name, value);
    // The Content-Security-Policy refuses a style attribute, but allows this.
    else if (typeof value === 'object') Object.assign(element.style, value);
    else if (value === false || value === undefined) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? '' : value);
  }
  drawnProps.set(element, props);
  draw(element, children);
}

export function draw(parent: Element, content: Child): void {
  const wanted = new Map(flatten(content, ''));
  const kept = new Map<string, ChildNode>();
  for (const node of [...parent.childNodes]) {
    const identity = identities.get(node);
    if (identity !== undefined && wanted.has(identity)) kept.set(identity, node);
    else node.remove();
  }
  let cursor = parent.firstChild;
  for (const [identity, child] of wanted) {
    const node =
      kept.get(identity) ?? (typeof child === 'string' ? new Text() : document.createElement(child.name));
    identities.set(node, identity);
    if (typeof child !== 'string') update(node as HTMLElement, child);
    else if (node.nodeValue !== child) node.nodeValue = child;
    if (node === cursor) cursor = node.nextSibling;
    else parent.insertBefore(node, cursor);
  }
}

/** A sentence with elements in it. */
export function say(words: TemplateStringsArray, ...parts: Child[]): Child[] {
  return words.flatMap((text, index) => [text, parts[index]]);
}

export function valueOf(event: Event): string {
  return (event.target as HTMLInputElement).value;
}
