import { ConfigError } from '../core/errors.js';
import { formatAddress, isLoopback, type Address } from '../transports/net/address.js';
import type { JwtCallerOptions } from '../callers/jwts/jwt-callers.js';
import type { Timeouts } from '../transports/net/listener.js';
import { loadTls, type TlsFiles } from '../transports/net/tls.js';

/** Each listener's flag, and whether it takes credentials. */
export const LISTENERS = {
  http: { flag: '--listen', credentials: true },
  grpc: { flag: '--grpc-listen', credentials: true },
  public: { flag: '--public-listen', credentials: false },
  probe: { flag: '--probe-listen', credentials: false },
  kubernetes: { flag: '--kubernetes-socket', credentials: false },
} as const;

export type ListenerName = keyof typeof LISTENERS;

export interface ServerOptions {
  /** A listener without an address is off. */
  addresses: Record<ListenerName, Address | undefined>;
  tls: TlsFiles | undefined;
  allowPlaintext: boolean;
  timeouts: Timeouts;
  /** In milliseconds. */
  shutdownDelay: number;
  jwtCallers: JwtCallerOptions | undefined;
}

/** Refuses what can be refused before anything is opened. */
export function checkServerOptions({ addresses, tls, allowPlaintext }: ServerOptions): void {
  if (tls) loadTls(tls);
  for (const [name, { flag, credentials }] of Object.entries(LISTENERS)) {
    const address = addresses[name as ListenerName];
    if (!address || address.path !== undefined || !credentials || tls || allowPlaintext) continue;
    if (isLoopback(address.host)) continue;
    throw new ConfigError(
      `${flag} ${formatAddress(address)} would take credentials in clear text from the network; ` +
        'give --tls-cert and --tls-key, or --allow-plaintext if something else encrypts the traffic',
    );
  }
}
