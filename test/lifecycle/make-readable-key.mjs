// Makes a key pair labelled "readable" whose private half is not sensitive, which the command-line tools refuse to do.
import process from 'node:process';
import graphene from 'graphene-pk11';

const module = graphene.Module.load(process.argv[2]);
module.initialize();
const session = module
  .getSlots(0)
  .open(graphene.SessionFlag.SERIAL_SESSION | graphene.SessionFlag.RW_SESSION);
session.login(process.env.PIN);
const stored = { token: true, label: 'readable' };
session.generateKeyPair(
  graphene.KeyGenMechanism.EC,
  { ...stored, paramsEC: graphene.NamedCurve.getByName('secp256r1').value },
  { ...stored, sign: true, sensitive: false, extractable: true },
);
module.finalize();
