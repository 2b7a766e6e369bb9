// Part of imitations.h: ML-DSA as PKCS#11 3.2 has it. Each key is an EC pair in the real token, whose CKA_SUBJECT
// holds the parameter set, the seed and the public key. ml-dsa.mjs does the arithmetic.
enum { ML_DSA_KEY_PAIR_GEN = 0x1c, ML_DSA = 0x1d, ML_DSA_KEY_TYPE = 0x4a, PARAMETER_SET = 0x61d, SECRET_BYTES = 33 };

static CK_ULONG run_ml_dsa(const char *verb, CK_BYTE *secret, CK_BYTE *message, CK_ULONG size, CK_BYTE *output, CK_ULONG room) {
  char path[] = "/tmp/keyturn-ml-dsa-XXXXXX", command[2048];
  FILE *input = fdopen(mkstemp(path), "w");
  fwrite(secret, 1, SECRET_BYTES, input);
  fwrite(message, 1, size, input);
  fclose(input);
  snprintf(command, sizeof command, "%s %s <%s", getenv("FAULT_MODULE_ML_DSA"), verb, path);
  FILE *answer = popen(command, "r");
  CK_ULONG count = fread(output, 1, room, answer);
  pclose(answer);
  unlink(path);
  return count;
}

static CK_RV ml_dsa_generate(CK_SESSION_HANDLE session, CK_ATTRIBUTE *public, CK_ULONG publicCount, CK_ATTRIBUTE *private,
                             CK_ULONG privateCount, CK_OBJECT_HANDLE *publicKey, CK_OBJECT_HANDLE *privateKey) {
  CK_ATTRIBUTE *set = among(public, publicCount, PARAMETER_SET);
  if (!set || set->ulValueLen != sizeof(CK_ULONG)) return CKR_TEMPLATE_INCOMPLETE;
  CK_BYTE key[4096] = {*(CK_ULONG *)set->pValue};
  device->C_GenerateRandom(session, key + 1, SECRET_BYTES - 1);
  CK_ULONG size = SECRET_BYTES + run_ml_dsa("public", key, key, 0, key + SECRET_BYTES, sizeof key - SECRET_BYTES);
  *set = (CK_ATTRIBUTE){CKA_EC_PARAMS, "\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07", 10};
  public[publicCount++] = private[privateCount++] = (CK_ATTRIBUTE){CKA_SUBJECT, key, size};
  return device->C_GenerateKeyPair(session, &(CK_MECHANISM){CKM_EC_KEY_PAIR_GEN}, public, publicCount, private, privateCount, publicKey, privateKey);
}

// Returns its size, or 0 if the object is no ML-DSA key.
static CK_ULONG ml_dsa_key(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object, CK_BYTE key[4096]) {
  CK_ATTRIBUTE subject = {CKA_SUBJECT, key, 4096};
  return device->C_GetAttributeValue(session, object, &subject, 1) == CKR_OK && subject.ulValueLen > 1000 ? subject.ulValueLen : 0;
}

// Returns whether it has answered.
static int ml_dsa_attribute(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object, CK_ATTRIBUTE *wanted, CK_RV *rv) {
  CK_BYTE key[4096];
  CK_ULONG size = ml_dsa_key(session, object, key), number, class;
  if (!size) return 0;
  device->C_GetAttributeValue(session, object, &(CK_ATTRIBUTE){CKA_CLASS, &class, sizeof class}, 1);
  number = wanted->type == PARAMETER_SET ? key[0] : ML_DSA_KEY_TYPE;
  if (wanted->type == CKA_KEY_TYPE || wanted->type == PARAMETER_SET) *rv = give(wanted, &number, sizeof number);
  else if (wanted->type == CKA_VALUE && class == CKO_PUBLIC_KEY) *rv = give(wanted, key + SECRET_BYTES, size - SECRET_BYTES);
  else if (wanted->type == CKA_EC_PARAMS || wanted->type == CKA_EC_POINT) *rv = CKR_ATTRIBUTE_TYPE_INVALID;
  else return 0;
  return 1;
}

static CK_RV ml_dsa_sign(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object, CK_BYTE *data, CK_ULONG dataSize, CK_BYTE *signature, CK_ULONG *size) {
  CK_BYTE key[4096], made[8192];
  if (!ml_dsa_key(session, object, key)) return CKR_KEY_TYPE_INCONSISTENT;
  CK_ULONG count = run_ml_dsa("sign", key, data, dataSize, made, sizeof made);
  if (count > *size) return CKR_BUFFER_TOO_SMALL;
  memcpy(signature, made, *size = count);
  return CKR_OK;
}
