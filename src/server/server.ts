import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../core/errors.js';
import type { Caller } from '../service/rpc.js';
import type { Service } from '../service/service.js';
import { ConnectAdapter } from './connect.js';
import { Gate } from './gate.js';
import { addHealthAndReflection } from './grpc-extras.js';
import { GrpcProtocol } from './grpc.js';
import { HttpProtocol } from './http.js';
import { IdentityProvider } from './identity-provider.js';
import { Listener, type Protocol } from './listener.js';
import { operatorPages } from './operator-pages.js';
import { LISTENERS, type ListenerName, type ServerOptions } from './options.js';
import { GET_JWKS, publicPages } from './public-pages.js';
import { restPage } from './rest/adapter.js';
import { bindingsOf } from './rest/routes.js';
import { Site, type Pages } from './site.js';
import { loadTls } from './tls.js';

const KUBERNETES: Caller = { id: 'kubernetes', name: 'keyturn:kubernetes', scopes: ['sign'], policy: null };
/** With the wait for the token, below the 30 s after which Kubernetes kills a pod. */
const GRACE_MS = 20_000;
const FLUSH_MS = 1000;

/** Every listener of one process. */
export class Server {
  readonly listeners = new Map<ListenerName, Listener>();
  private readonly gate: Gate;

  constructor(
    private readonly service: Service,
    private readonly options: ServerOptions,
  ) {
    const { identityProvider, addresses, timeouts } = options;
    const provider =
      identityProvider && new IdentityProvider(identityProvider, (print) => service.keys.isKnown(print));
    this.gate = new Gate(service, provider);
    const secure = options.tls && loadTls(options.tls);
    for (const name of Object.keys(LISTENERS) as ListenerName[]) {
      const address = addresses[name];
      if (!address) continue;
      const { flag, credentials } = LISTENERS[name];
      // A Unix socket is guarded by its mode, not by TLS.
      const guard = {
        tls: address.path === undefined ? secure : undefined,
        mode: name === 'kubernetes' ? 0o600 : 0o660,
      };
      const settings = { flag, address, mutual: credentials, timeouts, ...guard };
      this.listeners.set(name, new Listener(settings, this.protocolOf(name), service.log));
    }
  }

  async listen(): Promise<void> {
    for (const listener of this.listeners.values()) await listener.listen();
  }

  /** Reads the TLS files again. If they are unfit, the old ones stay in use. */
  reload(): void {
    if (!this.options.tls) return;
    try {
      const secure = loadTls(this.options.tls);
      for (const listener of this.listeners.values()) listener.renew(secure);
      this.service.log.info('tls.reloaded');
    } catch (error) {
      this.service.log.error('tls.reload_failed', { message: messageOf(error) });
    }
  }

  /** Takes no more calls, and lets those under way finish. */
  async close(): Promise<void> {
    const listeners = [...this.listeners.values()];
    const drain = (): Promise<boolean> =>
      Promise.race([
        Promise.all(listeners.map((listener) => listener.drain())).then(() => true),
        sleep(25, false),
      ]);
    const started = performance.now();
    // Health watchers and idle peers never leave, so once the calls have ended there is only time for their answers.
    for (let busyAt = started; performance.now() < Math.min(busyAt + FLUSH_MS, started + GRACE_MS);) {
      const closed = await drain();
      if (this.gate.active === 0 && closed) break;
      if (this.gate.active > 0) busyAt = performance.now();
      if (closed) await sleep(25);
    }
    for (const listener of listeners) listener.destroy();
  }

  private protocolOf(name: ListenerName): Protocol {
    const { service, gate } = this;
    const { timeouts } = this.options;
    const { rpcs, keyring, log } = service;
    if (name === 'public') return new HttpProtocol(new Site(publicPages(keyring), log), timeouts);
    if (name === 'kubernetes') return new GrpcProtocol(service.kubernetesRpcs, gate, timeouts, KUBERNETES);
    if (name === 'grpc') {
      const protocol = new GrpcProtocol(rpcs, gate, timeouts);
      addHealthAndReflection(protocol, service);
      return protocol;
    }
    // The JWKS has a page of its own, for its caching headers.
    const rest = rpcs
      .filter(({ method }) => method !== GET_JWKS)
      .flatMap((rpc): Pages =>
        bindingsOf(rpc.method).map((it) => [it.verb, it.path, restPage(gate, rpc, it)]),
      );
    const pages = [...publicPages(keyring), ...operatorPages(service), ...rest];
    return new HttpProtocol(new Site(pages, log, new ConnectAdapter(rpcs, gate)), timeouts);
  }
}
