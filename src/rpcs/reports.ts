import { checkAction } from '../core/audit.js';
import { checkPageRequest } from '../core/paging.js';
import { UNFINISHED_UPGRADE } from '../core/upgrade.js';
import { AuditEventSchema, AuditService } from '../gen/keyturn/v1/audit_pb.js';
import { StatusSchema, StatusService } from '../gen/keyturn/v1/status_pb.js';
import { implement } from './rpc.js';
import type { Rpc } from '../admission/gate.js';
import type { Parts } from './parts.js';
import { filterText, metaOf, timeOf, toMessage } from './fields.js';

export function auditRpcs({ store }: Parts): Rpc[] {
  return implement(AuditService, {
    async list(request, call) {
      const paging = checkPageRequest(request, ['created_at']);
      const given = request.filter;
      const filter = {
        actor: filterText('actor', given?.actor),
        action: given?.action ? checkAction(given.action) : undefined,
        target: filterText('target', given?.target),
        keySet: filterText('key_set', given?.keySet),
        since: timeOf('filter[since]', given?.since),
        until: timeOf('filter[until]', given?.until),
      };
      const page = await store.report(call, (reader) => reader.listEvents(filter, paging));
      const data = page.items.map((event) => toMessage(AuditEventSchema, { ...event, id: String(event.id) }));
      return { data, meta: metaOf(paging, page, call) };
    },
  });
}

export function statusRpcs(parts: Parts): Rpc[] {
  return implement(StatusService, {
    get() {
      const { token, ...hsm } = parts.hsm.status;
      const model = token && `${token.manufacturer} ${token.model}`;
      const { problems } = parts.readiness;
      return toMessage(StatusSchema, {
        ready: problems.length === 0,
        problems,
        hsm: { ...hsm, label: token?.label, model },
        now: parts.mirror.clock.now(),
        unfinishedUpgrade: parts.mirror.shared.upgradeFinished ? undefined : UNFINISHED_UPGRADE,
      });
    },
  });
}
