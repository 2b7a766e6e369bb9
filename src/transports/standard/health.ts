import { EventEmitter, once } from 'node:events';
import { Code, ConnectError, type ServiceImpl } from '@connectrpc/connect';
import { HealthCheckResponse_ServingStatus as Status, type Health } from '../../gen/health/v1/health_pb.js';
import type { Readiness } from '../../operations/readiness.js';

const LOOK_MS = 200;

/** gRPC's health service. Every service of these names is as ready as the process. */
export function health(names: string[], readiness: Readiness): Partial<ServiceImpl<typeof Health>> {
  const statusOf = (service: string): Status => {
    if (service !== '' && !names.includes(service)) return Status.SERVICE_UNKNOWN;
    return readiness.problems.length === 0 ? Status.SERVING : Status.NOT_SERVING;
  };
  // One look serves all watchers, of whom strangers can open many.
  const changes = new EventEmitter().setMaxListeners(0);
  // Each waits for the status that it has not sent.
  setInterval(() => changes.eventNames().length > 0 && changes.emit(Status[statusOf('')]), LOOK_MS).unref();

  return {
    check({ service }) {
      const status = statusOf(service);
      if (status === Status.SERVICE_UNKNOWN)
        throw new ConnectError('Keyturn has no such service', Code.NotFound);
      return { status };
    },
    async *watch({ service }, { signal }) {
      let status = statusOf(service);
      for (;;) {
        yield { status };
        if (status !== Status.SERVICE_UNKNOWN)
          status = status === Status.SERVING ? Status.NOT_SERVING : Status.SERVING;
        await once(changes, Status[status], { signal }).catch(() => signal.throwIfAborted());
      }
    },
  };
}
