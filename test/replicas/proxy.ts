import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { onCleanup } from '../support/cleanup.js';

/** The network between one replica and the test's PostgreSQL. */
export class Proxy {
  port = 0;
  /** Whether the server's words stop reaching a connection that has said LISTEN. */
  losesNotifications = false;
  /** Milliseconds by which each of the server's words is held back. */
  latency = 0;
  private state: 'open' | 'refusing' | 'silent' = 'open';
  private readonly links = new Set<{ sockets: Socket[]; dead: boolean }>();

  static async to(port: number) {
    const proxy = new Proxy();
    const server = createServer({ noDelay: true }, (near) => proxy.accept(near, port)).listen(0, '127.0.0.1');
    await once(server, 'listening');
    proxy.port = (server.address() as AddressInfo).port;
    onCleanup(() => {
      proxy.cut('refusing');
      server.close();
    });
    return proxy;
  }

  /** A silent network drops every packet, so that neither side learns of the cut. */
  cut(how: 'refusing' | 'silent') {
    this.state = how;
    for (const link of this.links) {
      link.dead = true;
      if (how === 'refusing') for (const socket of link.sockets) socket.destroy();
    }
  }

  /** The connections from before stay dead. */
  mend() {
    this.state = 'open';
  }

  private accept(near: Socket, port: number) {
    if (this.state === 'refusing') return void near.resetAndDestroy();
    const far = connect({ host: '127.0.0.1', port, noDelay: true });
    const link = { sockets: [near, far], dead: this.state === 'silent' };
    this.links.add(link);
    let listens = false;
    near.on('data', (bytes) => {
      listens ||= bytes.includes('listen ');
      if (!link.dead) far.write(bytes);
    });
    far.on('data', (bytes) => {
      if (link.dead || (listens && this.losesNotifications)) return;
      if (this.latency > 0) setTimeout(() => near.write(bytes), this.latency);
      else near.write(bytes);
    });
    for (const [from, to] of [link.sockets, [far, near]]) {
      from!.on('error', () => undefined).on('close', () => link.dead || to!.end());
    }
  }
}
