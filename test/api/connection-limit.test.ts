import { once } from 'node:events';
import net from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Strangers } from '../../src/admission/strangers.js';
import { Listener } from '../../src/transports/net/listener.js';

test('a full listener closes new connections, says so once, and takes them again when it has room', async () => {
  const log = { info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  const listener = new Listener(
    {
      flag: '--listen',
      address: { host: '127.0.0.1', port: 0 },
      tls: undefined,
      mutual: false,
      mode: 0o600,
      timeouts: { request: 60_000, idle: 60_000 },
    },
    { alpn: [], accept: (socket) => socket.resume().write('served'), drain() {} },
    log,
    new Strangers(() => undefined),
  );
  const { server } = listener as any;
  expect(server.maxConnections).toBe(10_000);
  // So many sockets may be more than the machine allows a process.
  server.maxConnections = 2;
  await listener.listen();
  onTestFinished(() => {
    void listener.drain();
    listener.destroy();
  });

  async function connect() {
    const socket = net.connect(server.address().port, '127.0.0.1');
    const [first] = await Promise.race([once(socket, 'data'), once(socket, 'end')]);
    return { socket, served: String(first) === 'served' };
  }
  const tries = [await connect(), await connect(), await connect(), await connect()];
  expect(tries.map(({ served }) => served)).toEqual([true, true, false, false]);
  expect(log.error.mock.calls).toEqual([
    ['listener.failed', { flag: '--listen', message: expect.stringContaining('limit of 2 connections') }],
  ]);

  tries[0].socket.destroy();
  await expect.poll(async () => (await connect()).served).toBe(true);
});
