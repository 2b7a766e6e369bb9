import type { Dialect } from './tables.js';

// Keeps a replica of format 1 from changing what it does not understand. It can still revoke.

/** That replica raises the revision alone. */
const OLD_WRITER = 'exists (select 1 from service_state where revision <> coalesce(own_revision, -1))';
const NEWER_SETTINGS = '(select newer_settings from key_sets where id = new.key_set_id)';
const MASKED_SET = `${NEWER_SETTINGS} is not null`;

interface Guard {
  name: string;
  after: string;
  when: string;
  /** A statement that mends the row. Without one the change is refused. */
  mend?: string;
}

function guardsFor(dialect: Dialect): Guard[] {
  const json = dialect === 'postgres' ? `${NEWER_SETTINGS}::json` : NEWER_SETTINGS;
  const maxTtl = `cast(${json} ->> 'maxTtl' as bigint)`;
  return [
    {
      name: 'settings',
      after: 'update on key_sets',
      when: 'old.newer_settings is not null and new.settings <> old.settings',
    },
    {
      name: 'policy',
      after: 'update on clients',
      when: "old.newer_policy is not null and coalesce(new.policy, '') <> old.policy",
    },
    { name: 'generation', after: 'insert on key_intents', when: MASKED_SET },
    { name: 'new_key', after: 'insert on signing_keys', when: MASKED_SET },
    {
      name: 'retirement',
      after: 'update on signing_keys',
      when: `old.state = 'active' and new.state = 'retired' and ${MASKED_SET}`,
    },
    {
      name: 'activation',
      after: 'update on signing_keys',
      when: `new.state = 'active' and (new.verify_only = 1
        or new.certificate is null and ${json} ->> 'certificateHeaders' is not null)`,
    },
    // The heir of a revoked key would be noted as signing under the mask's max_ttl, and later leave the JWKS too soon.
    {
      name: 'heir',
      after: 'update on signing_keys',
      when: `new.state = 'active' and new.longest_ttl < ${maxTtl}`,
      mend: `update signing_keys set longest_ttl = ${maxTtl} where id = new.id`,
    },
  ];
}

function statementsOf({ name, after, when, mend }: Guard, dialect: Dialect): string[] {
  const [trigger, condition] = [`keyturn_guard_${name}`, `${when} and ${OLD_WRITER}`];
  const refusal = "'this change needs a newer Keyturn'";
  if (dialect === 'sqlite') {
    const action = mend ?? `select raise(abort, ${refusal})`;
    return [`create trigger ${trigger} after ${after} when ${condition} begin ${action}; end`];
  }
  // With this code that replica answers `unavailable`, so its caller may try another.
  const action = mend ?? `raise exception ${refusal} using errcode = '40001'`;
  return [
    `create function ${trigger}() returns trigger language plpgsql
      as $$ begin if ${condition} then ${action}; end if; return null; end $$`,
    `create trigger ${trigger} after ${after} for each row execute function ${trigger}()`,
  ];
}

export function guards(dialect: Dialect): string[] {
  return guardsFor(dialect).flatMap((guard) => statementsOf(guard, dialect));
}
