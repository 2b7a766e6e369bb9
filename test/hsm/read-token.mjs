// Asks a token about a private key, or for its keys' labels, without any of Keyturn's code. A module reads its variables once, hence a process.
import { Buffer } from 'node:buffer';
import { readFileSync } from 'node:fs';
import { stdout } from 'node:process';
import pkcs11js from 'pkcs11js';

const FLAGS = 'TOKEN PRIVATE SENSITIVE EXTRACTABLE SIGN SIGN_RECOVER DECRYPT UNWRAP DERIVE'.split(' ');
const SECRETS = ['VALUE', 'PRIVATE_EXPONENT', 'PRIME_1', 'PRIME_2'];

const { modulePath, pinFile, attributes, parameters, objectId } = JSON.parse(readFileSync(0, 'utf8'));
const lib = new pkcs11js.PKCS11(modulePath);
lib.C_Initialize({
  flags: pkcs11js.CKF_OS_LOCKING_OK,
  ...(parameters && { libraryParameters: `${parameters} ` }),
});
const slot = lib
  .C_GetSlotList(true)
  .find((each) => lib.C_GetTokenInfo(each).label.trim() === attributes.token);
const session = lib.C_OpenSession(slot, pkcs11js.CKF_SERIAL_SESSION | pkcs11js.CKF_RW_SESSION);
lib.C_Login(session, pkcs11js.CKU_USER, readFileSync(pinFile, 'utf8').trim());

function find(objectClass, ...template) {
  lib.C_FindObjectsInit(session, [{ type: pkcs11js.CKA_CLASS, value: objectClass }, ...template]);
  const found = [];
  for (let object; (object = lib.C_FindObjects(session));) found.push(object);
  lib.C_FindObjectsFinal(session);
  return found;
}

function attempt(call) {
  try {
    return call();
  } catch (error) {
    return error.message.split(':')[0];
  }
}
const read = (key, name) =>
  lib.C_GetAttributeValue(session, key, [{ type: pkcs11js[`CKA_${name}`] }])[0].value;

function privateKey() {
  const [key] = find(pkcs11js.CKO_PRIVATE_KEY, {
    type: pkcs11js.CKA_ID,
    value: Buffer.from(objectId, 'hex'),
  });
  const change = (type, value) =>
    attempt(() => lib.C_SetAttributeValue(session, key, [{ type, value }]) ?? 'done');
  return {
    makeExtractable: change(pkcs11js.CKA_EXTRACTABLE, true),
    makeReadable: change(pkcs11js.CKA_SENSITIVE, false),
    ...Object.fromEntries(FLAGS.map((name) => [name, attempt(() => read(key, name)[0] === 1)])),
    ...Object.fromEntries(SECRETS.map((name) => [name, attempt(() => read(key, name).toString('hex'))])),
  };
}

function labels() {
  const classes = [pkcs11js.CKO_PRIVATE_KEY, pkcs11js.CKO_PUBLIC_KEY, pkcs11js.CKO_SECRET_KEY];
  return classes.flatMap((each) => find(each)).map((key) => String(read(key, 'LABEL')));
}

stdout.write(JSON.stringify(objectId ? privateKey() : labels()));
lib.C_Finalize();
