import { Option, type Command } from 'commander';
import { usage } from './exit.js';

/** A flag that may be repeated. */
export class ListOption extends Option {}

/** Commander keeps the last of two values, and takes the next flag for one that is missing. Either can drop a limit. */
export function refuseAmbiguousFlags(command: Command): void {
  const flags = ['--help', ...command.options.map(({ long }) => long)];
  for (const option of command.options.filter(({ required }) => required)) {
    const flag = `--${option.name()}`;
    let given = 0;
    command.on(`option:${option.name()}`, (value: string) => {
      if (++given > 1 && !(option instanceof ListOption)) throw usage(`${flag} is given twice; give it once`);
      const [next = ''] = value.split('=');
      if (flags.includes(next) && !process.argv.includes(`${flag}=${value}`))
        throw usage(`${flag} has no value before ${next}; if that is the value, join them with =`);
    });
  }
  for (const option of command.options.filter(({ negate }) => negate)) {
    const pair = [option.name(), option.name().slice('no-'.length)];
    const given = new Set<string>();
    for (const name of pair) {
      command.on(`option:${name}`, () => {
        if (given.add(name).size > 1)
          throw usage(`--${pair.join(' and --')} contradict each other; give one`);
      });
    }
  }
}
