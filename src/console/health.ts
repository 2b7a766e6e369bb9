import type { Status } from '../api/resources.js';
import { h, type Child, type Tag } from './dom.js';
import type { Frame, View } from './view.js';
import { absolute, card, facts, note } from './widgets.js';

function stateOf({ hsm }: Status): string {
  return hsm.state.replace('pin_', 'PIN ');
}

/** For the bar at the top. Without a status, nothing is claimed. */
export function healthLink(status: Status | undefined, current: boolean): Tag {
  const [tone, text] = !status
    ? ['', 'HSM unknown']
    : [
        status.ready ? 'good' : 'bad',
        status.ready || status.hsm.state !== 'ready' ? `HSM ${stateOf(status)}` : 'Not ready',
      ];
  return h('a', { href: '#health', class: `health ${tone}`, 'aria-current': current && 'page' }, text);
}

export function problems(status: Status | undefined): Child {
  if (!status || status.ready) return undefined;
  const items = status.problems.map((problem) => h('li', {}, problem));
  return note('bad', h('strong', {}, 'Keyturn is not ready.'), h('ul', {}, items));
}

/** Shows what the shell has loaded anyway. */
export class HealthView implements View {
  readonly title = 'Health';

  load(): Promise<() => void> {
    return Promise.resolve(() => undefined);
  }

  render({ status, now }: Frame): Child {
    if (!status) return undefined;
    const { hsm } = status;
    return [
      h('h1', {}, this.title),
      card(
        'HSM',
        undefined,
        facts([
          ['State', h('span', { class: `badge ${hsm.state === 'ready' ? 'good' : 'bad'}` }, stateOf(status))],
          ['Token', hsm.label],
          ['Model', hsm.model],
          ['Open sessions', String(hsm.sessions)],
          ['Signatures waiting', String(hsm.queue_depth)],
          ['Host restarts', String(hsm.restarts)],
          ['Server time', absolute(now)],
        ]),
        h('p', { class: 'hint' }, 'As the replica that answered sees it.'),
      ),
    ];
  }
}
