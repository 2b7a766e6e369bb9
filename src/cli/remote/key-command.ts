import type { Command, Option } from 'commander';
import type { Key } from '../../api/resources.js';
import type { Answer, Api } from './api.js';
import { remoteCommand, result, textFlag, type Definition, type Result } from './command.js';
import { details } from './format.js';
import { findKey } from './key-lookup.js';
import { nextEvent, scheduleOf } from './key-schedule.js';

export const algorithmFlag = (): Option =>
  textFlag('--algorithm <name>', "such as ES256 (default: the set's)");
export const kidFlag = (): Option =>
  textFlag('--kid <kid>', 'the kid that verifiers know it by (default: its thumbprint)');

export function showKey(api: Api, answer: Answer<Key>): Result {
  return result(answer, async (key) => {
    // The change has been made, so a failure to look ahead must not read as its failure.
    const schedule = await scheduleOf(api, key.key_set).catch(() => undefined);
    const { id, kid, key_set, state, public_key, ...rest } = key;
    const next = schedule && nextEvent(key, schedule);
    return details({
      id,
      kid,
      key_set,
      algorithm: public_key.alg,
      state,
      next,
      ...rest,
      is_active: undefined,
      // "keys pem" prints these.
      public_key_pem: undefined,
      certificate_pem: undefined,
    });
  });
}

/** A command about one key. */
export function keyCommand<Own = object>(
  { flags = [], ...definition }: Omit<Definition<Own>, 'run'>,
  run: (api: Api, key: Key, flags: Own & { reason?: string }) => Promise<Result> | Result,
): Command {
  const command = remoteCommand<Own & { keySet?: string; reason?: string }>({
    ...definition,
    flags: [textFlag('--key-set <name>', 'look in this key set alone (default: in all)'), ...flags],
    run: async (api, given, name) => run(api, await findKey(api, name, given.keySet), given),
  });
  // One thumbprint in 64 starts with a dash. A mistyped flag is still refused, as one argument too many.
  return command.allowUnknownOption();
}
