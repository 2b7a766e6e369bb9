import { checkKubernetesSet } from '../../core/keys/kubernetes.js';
import type { KeySet } from '../../core/keys/model.js';
import { ExternalJWTSigner } from '../../gen/kubernetes/v1/signer_pb.js';
import { ExternalJWTSigner as AlphaSigner } from '../../gen/kubernetes/v1alpha1/signer_pb.js';
import { implement, type Handlers } from '../../rpcs/rpc.js';
import type { Rpc } from '../../admission/gate.js';
import type { Parts } from '../../rpcs/parts.js';
import { keyList, type KeyList } from './key-list.js';
import { KubernetesOrder } from './order.js';

/** Kubernetes' ExternalJWTSigner, under both of its names. Its protos are not Keyturn's, so their options are given here. */
export function kubernetesRpcs({ mirror, signer }: Parts, keySet: string): Rpc[] {
  // Any stranger can make the API server ask, with a JWT of an unknown kid.
  let listed: { set?: KeySet | undefined; list: KeyList } = { list: keyList(undefined) };
  const handlers: Handlers<typeof ExternalJWTSigner> = {
    async sign({ claims }, call) {
      const { header, signature } = await signer.sign(new KubernetesOrder(keySet, claims), call);
      return { header, signature };
    },
    fetchKeys() {
      const set = mirror.find(keySet) && mirror.noteServed(keySet).set;
      if (set !== listed.set) listed = { set, list: keyList(set) };
      return listed.list;
    },
    metadata() {
      const { set } = mirror.get(keySet);
      checkKubernetesSet(set);
      return { maxTokenExpirationSeconds: BigInt(set.settings.maxTtl) };
    },
  };
  const rpcs = [...implement(ExternalJWTSigner, handlers), ...implement(AlphaSigner, handlers)];
  return rpcs.map((rpc) => ({ ...rpc, scope: 'sign', signs: rpc.handler === handlers.sign }));
}
