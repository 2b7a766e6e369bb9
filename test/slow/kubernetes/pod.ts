import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onCleanup, tempDir } from '../../support/cleanup.js';
import { CLI, environment } from '../../support/cli.js';
import { ISSUER, type Cluster } from './cluster.js';

/** Does a kubelet's part for a pod that the API server has admitted, with processes in place of containers. */
export class PodRunner {
  constructor(
    private readonly cluster: Cluster,
    private readonly pod: any,
  ) {}

  private async filesOf({ secret, projected }: any): Promise<[string, string][]> {
    const { cluster } = this;
    const { namespace } = this.pod.metadata;
    const data = async (kind: string, name: string): Promise<Record<string, string>> =>
      (await cluster.ok('GET', `/api/v1/namespaces/${namespace}/${kind}/${name}`)).data;
    const files: [string, string][] = [];
    if (secret) {
      const values = await data('secrets', secret.secretName);
      const items = secret.items ?? Object.keys(values).map((key) => ({ key, path: key }));
      for (const { key, path } of items) files.push([path, atob(values[key])]);
    }
    for (const { serviceAccountToken: token, configMap } of projected?.sources ?? []) {
      if (token) files.push([token.path, await cluster.token(namespace, this.pod.spec.serviceAccountName)]);
      else files.push(...Object.entries(await data('configmaps', configMap.name)));
    }
    return files;
  }

  /** Its arguments change only where they name a mount, or the API server by its name within the cluster. */
  async start({ command, args, env = [], volumeMounts }: any) {
    if (command.join() !== 'keyturn') throw new Error(`the image has no ${command}`);
    const root = tempDir();
    for (const { name, mountPath } of volumeMounts) {
      mkdirSync(root + mountPath, { recursive: true });
      for (const [path, content] of await this.filesOf(
        this.pod.spec.volumes.find((it: any) => it.name === name),
      ))
        writeFileSync(join(root + mountPath, path), content, { mode: 0o440 });
    }
    const local = (arg: string) =>
      arg.replaceAll('=/run/', `=${root}/run/`).replace(`-url=${ISSUER}`, `-url=${this.cluster.url}`);
    const child = spawn(process.execPath, [CLI, ...args.map(local)], {
      env: environment(Object.fromEntries(env.map(({ name, value }: any) => [name, value]))),
      stdio: ['ignore', 'ignore', 'inherit'],
    });
    const exited = once(child, 'close').then(([code]) => code);
    onCleanup(() => (child.kill('SIGKILL'), exited));
    return { exited, stop: () => child.kill('SIGTERM') };
  }
}
