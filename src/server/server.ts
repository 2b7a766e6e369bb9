// This folder is the wiring. `Service` builds the parts and `Server` puts listeners before them. It may touch every
// folder below it, and holds no rule of its own but the order of starting and stopping.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Caller } from '../callers/caller.js';
import type { Service } from './service.js';
import { ConnectAdapter } from '../transports/connect/adapter.js';
import { Gate } from '../admission/gate.js';
import { StandardServices } from '../transports/standard/services.js';
import { GrpcProtocol } from '../transports/grpc/protocol.js';
import { HttpProtocol } from '../transports/http/protocol.js';
import { JwtCallers } from '../callers/jwts/jwt-callers.js';
import { kubernetesRpcs } from '../transports/kubernetes/rpcs.js';
import { Listener, type Protocol } from '../transports/net/listener.js';
import { operatorPages, probePages } from '../transports/pages/operator.js';
import { LISTENERS, type ListenerName, type ServerOptions } from './options.js';
import { GET_JWKS, publicPages } from '../transports/pages/public.js';
import { restPage } from '../transports/rest/adapter.js';
import { INTROSPECTION_PATH, introspectionPage } from '../transports/rest/introspection.js';
import { bindingsOf } from '../transports/http/routes.js';
import { Site, type Pages } from '../transports/http/site.js';
import { TlsRenewal } from '../transports/net/tls-renewal.js';

const KUBERNETES: Caller = { id: 'kubernetes', name: 'keyturn:kubernetes', scopes: ['sign'], policy: null };
/** With the wait for the token, and no --shutdown-delay, below the 30 s after which Kubernetes kills a pod. */
const GRACE_MS = 20_000;
const FLUSH_MS = 1000;
/** A connection that is in use is told to close by its next answer. Closing it unasked could cross a request. */
const IDLE_MS = 1000;

/** Every listener of one process. */
export class Server {
  readonly listeners = new Map<ListenerName, Listener>();
  private readonly gate: Gate;
  private readonly standard: StandardServices;
  private readonly tls: TlsRenewal | undefined;
  private readonly closed = new AbortController();

  constructor(
    private readonly service: Service,
    private readonly options: ServerOptions,
  ) {
    const { jwtCallers, addresses, timeouts } = options;
    this.gate = new Gate(service, jwtCallers && new JwtCallers(jwtCallers, service));
    this.standard = new StandardServices(service.rpcs, service.readiness, timeouts);
    this.tls =
      options.tls &&
      new TlsRenewal(options.tls, service.log, (secure) => {
        for (const listener of this.listeners.values()) listener.renew(secure);
      });
    service.metrics.tls = this.tls;
    for (const name of Object.keys(LISTENERS) as ListenerName[]) {
      const address = addresses[name];
      if (!address) continue;
      const { flag, credentials } = LISTENERS[name];
      // A Unix socket is guarded by its mode, not by TLS.
      const guard = {
        tls: address.path === undefined && name !== 'probe' ? this.tls?.current : undefined,
        mode: name === 'kubernetes' ? 0o600 : 0o660,
      };
      const settings = { flag, address, mutual: credentials, timeouts, ...guard };
      this.listeners.set(
        name,
        new Listener(settings, this.protocolOf(name), service.log, this.gate.strangers),
      );
    }
  }

  async listen(): Promise<void> {
    for (const listener of this.listeners.values()) await listener.listen();
    void this.tls?.watch(this.closed.signal);
  }

  reloadTls(): void {
    this.tls?.reload(true);
  }

  /** Turns unready, and goes on serving for `--shutdown-delay`, in which proxies learn of that. */
  async withdraw(): Promise<void> {
    this.service.readiness.stopping = true;
    await sleep(this.options.shutdownDelay);
  }

  /** Takes no more calls, and lets those under way finish. */
  async close(): Promise<void> {
    this.closed.abort();
    // Probes are answered to the last, or a slow drain would pass for a dead process.
    const listeners = [...this.listeners].flatMap(([name, listener]) => (name === 'probe' ? [] : listener));
    const started = performance.now();
    const idleAt = started + Math.min(this.options.shutdownDelay, IDLE_MS);
    const drain = (): Promise<boolean> =>
      Promise.race([
        Promise.all(listeners.map((listener) => listener.drain(performance.now() >= idleAt))).then(
          () => true,
        ),
        sleep(25, false),
      ]);
    // Health watchers and idle peers never leave, so once the calls have ended there is only time for their answers.
    for (let busyAt = idleAt; performance.now() < Math.min(busyAt + FLUSH_MS, started + GRACE_MS);) {
      const closed = await drain();
      if (this.gate.active === 0 && closed) break;
      if (this.gate.active > 0) busyAt = Math.max(busyAt, performance.now());
      if (closed) await sleep(25);
    }
    for (const listener of this.listeners.values()) listener.destroy();
    this.gate.strangerLog.summarise();
  }

  private protocolOf(name: ListenerName): Protocol {
    const { service, gate, standard } = this;
    const { timeouts } = this.options;
    const { rpcs, mirror, log } = service;
    if (name === 'public') return new HttpProtocol(new Site(publicPages(mirror), log), timeouts);
    if (name === 'probe') return new HttpProtocol(new Site(probePages(service), log), timeouts);
    if (name === 'kubernetes')
      return new GrpcProtocol(
        kubernetesRpcs(service, service.options.kubernetesKeySet ?? ''),
        gate,
        timeouts,
        { caller: KUBERNETES },
      );
    if (name === 'grpc') return new GrpcProtocol(rpcs, gate, timeouts, { standard });
    // The JWKS has a page of its own, for its caching headers.
    const rest = rpcs
      .filter(({ method }) => method !== GET_JWKS)
      .flatMap((rpc): Pages =>
        bindingsOf(rpc.method).map((it) => [it.verb, it.path, restPage(gate, rpc, it)]),
      );
    const pages: Pages = [
      ...publicPages(mirror),
      ...operatorPages(service),
      ...rest,
      ['POST', INTROSPECTION_PATH, introspectionPage(gate, rpcs)],
    ];
    return new HttpProtocol(new Site(pages, log, new ConnectAdapter(rpcs, gate)), timeouts, standard);
  }
}
