// Part of fault-module.c: a layer on the real module, with the quirks of devices that the tests cannot run.
static CK_FUNCTION_LIST *device, imitated;

static struct { CK_MECHANISM_TYPE mechanism; CK_OBJECT_HANDLE key; int loggedIn, endless; } sessions[4096];
#define STATE(session) sessions[(session) % 4096]
static char hasSigned[4096];

static CK_ATTRIBUTE *among(CK_ATTRIBUTE *template, CK_ULONG count, CK_ATTRIBUTE_TYPE type) {
  for (CK_ULONG i = 0; i < count; i++) if (template[i].type == type) return template + i;
  return NULL;
}

static CK_RV give(CK_ATTRIBUTE *wanted, const void *value, CK_ULONG size) {
  if (wanted->pValue && wanted->ulValueLen < size) return CKR_BUFFER_TOO_SMALL;
  if (wanted->pValue) memcpy(wanted->pValue, value, size);
  wanted->ulValueLen = size;
  return CKR_OK;
}

#include "ml-dsa.h"

static const char OID_25519[] = "\x06\x03\x2b\x65\x70", NAME_25519[] = "\x13\x0c" "edwards25519";

static int takes_digest(CK_MECHANISM_TYPE type) {
  return type == CKM_RSA_PKCS || type == CKM_RSA_PKCS_PSS || type == CKM_ECDSA;
}

static int is_unlisted(CK_MECHANISM_TYPE type) {
  int pss = type == CKM_RSA_PKCS_PSS || (type >= CKM_SHA256_RSA_PKCS_PSS && type <= CKM_SHA512_RSA_PKCS_PSS);
  int generates = type == CKM_RSA_PKCS_KEY_PAIR_GEN || type == CKM_EC_KEY_PAIR_GEN || type == CKM_EC_EDWARDS_KEY_PAIR_GEN;
  return (control->unlistedPss && pss) || (control->cannotGenerate && generates) ||
         (control->unlistedDigestMechanisms && takes_digest(type));
}

static CK_RV im_C_GetMechanismList(CK_SLOT_ID slot, CK_MECHANISM_TYPE *list, CK_ULONG *count) {
  CK_MECHANISM_TYPE all[256];
  CK_ULONG size = 240, kept = 0;
  CK_RV rv = device->C_GetMechanismList(slot, all, &size);
  if (rv != CKR_OK) return rv;
  for (int i = 0; control->hashingOnly && i < 3; i++) all[size++] = CKM_ECDSA_SHA256 + i;
  for (int i = 0; control->mlDsa && i < 2; i++) all[size++] = ML_DSA_KEY_PAIR_GEN + i;
  for (CK_ULONG i = 0; i < size; i++) if (!is_unlisted(all[i])) all[kept++] = all[i];
  if (list) memcpy(list, all, kept * sizeof *all);
  *count = kept;
  return CKR_OK;
}

static CK_RV im_C_GetTokenInfo(CK_SLOT_ID slot, CK_TOKEN_INFO *info) {
  CK_RV rv = device->C_GetTokenInfo(slot, info);
  if (control->namedYubico) memcpy(info->manufacturerID, "Yubico (www.yubico.com)         ", 32);
  return rv;
}

static CK_RV im_C_OpenSession(CK_SLOT_ID slot, CK_FLAGS flags, void *app, CK_NOTIFY notify, CK_SESSION_HANDLE *session) {
  CK_RV rv = device->C_OpenSession(slot, flags, app, notify, session);
  if (rv == CKR_OK) STATE(*session).loggedIn = 0;
  return rv;
}

// Each session's state says that it is logged in, as a NetHSM's does.
static CK_RV im_C_Login(CK_SESSION_HANDLE session, CK_USER_TYPE user, CK_UTF8CHAR *pin, CK_ULONG size) {
  CK_RV rv = device->C_Login(session, user, pin, size);
  if (control->loginPerSession && rv == CKR_USER_ALREADY_LOGGED_IN) rv = CKR_OK;
  STATE(session).loggedIn = rv == CKR_OK;
  return rv;
}

static int is_refused_id(CK_ATTRIBUTE *id) {
  for (CK_ULONG i = 0; id && control->textIdsOnly && i < id->ulValueLen; i++) {
    if (!isalnum(((unsigned char *)id->pValue)[i])) return 1;
  }
  return 0;
}

static CK_RV im_C_FindObjectsInit(CK_SESSION_HANDLE session, CK_ATTRIBUTE *template, CK_ULONG count) {
  CK_ATTRIBUTE *type = among(template, count, CKA_KEY_TYPE);
  if (is_refused_id(among(template, count, CKA_ID))) return CKR_ATTRIBUTE_VALUE_INVALID;
  if (control->noSearchByType && type) *(CK_KEY_TYPE *)type->pValue = CKK_VENDOR_DEFINED;
  CK_ATTRIBUTE *id = among(template, count, CKA_ID), *label = among(template, count, CKA_LABEL), *class = among(template, count, CKA_CLASS);
  int isForCertificates = class && *(CK_OBJECT_CLASS *)class->pValue == CKO_CERTIFICATE;
  if (control->noCertificates && isForCertificates) return CKR_ATTRIBUTE_VALUE_INVALID;
  STATE(session).endless = control->endlessCertificates && count == 1 && isForCertificates;
  CK_ATTRIBUTE byId[2];
  if (control->searchesByIdAlone && id && label && class) {
    byId[0] = *class, byId[1] = *id;
    return device->C_FindObjectsInit(session, byId, 2);
  }
  return device->C_FindObjectsInit(session, template, count);
}

static CK_RV im_C_FindObjects(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE *objects, CK_ULONG most, CK_ULONG *found) {
  if (!STATE(session).endless) return device->C_FindObjects(session, objects, most, found);
  usleep(10000);
  *objects = *found = 1;
  return CKR_OK;
}

static CK_RV im_C_GenerateKeyPair(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_ATTRIBUTE *publicGiven, CK_ULONG publicCount,
                                  CK_ATTRIBUTE *privateGiven, CK_ULONG privateCount, CK_OBJECT_HANDLE *publicKey, CK_OBJECT_HANDLE *privateKey) {
  if (control->cannotGenerate) return CKR_FUNCTION_NOT_SUPPORTED;
  CK_ATTRIBUTE public[32], private[32];
  memcpy(public, publicGiven, publicCount * sizeof *public);
  memcpy(private, privateGiven, privateCount * sizeof *private);
  if (control->mlDsa && mechanism->mechanism == ML_DSA_KEY_PAIR_GEN)
    return ml_dsa_generate(session, public, publicCount, private, privateCount, publicKey, privateKey);

  CK_ATTRIBUTE *curve = among(public, publicCount, CKA_EC_PARAMS), *id = among(private, privateCount, CKA_ID);
  if (control->curveByName && mechanism->mechanism == CKM_EC_EDWARDS_KEY_PAIR_GEN) {
    if (curve->ulValueLen != 14 || memcmp(curve->pValue, NAME_25519, 14)) return CKR_CURVE_NOT_SUPPORTED;
    *curve = (CK_ATTRIBUTE){CKA_EC_PARAMS, (void *)OID_25519, 5};
  }
  if (is_refused_id(id)) return CKR_ATTRIBUTE_VALUE_INVALID;
  if (control->labelIsId) {
    CK_ATTRIBUTE label = {CKA_LABEL, id->pValue, id->ulValueLen};
    *among(public, publicCount, CKA_LABEL) = *among(private, privateCount, CKA_LABEL) = label;
  }
  // The key is made under an id of the device's, and storing the long one beside it fails.
  int idIsLost = control->shortIdsOnly && id->ulValueLen != 2;
  if (idIsLost) id->ulValueLen = among(public, publicCount, CKA_ID)->ulValueLen = 2;

  CK_ATTRIBUTE *unwrap = among(private, privateCount, CKA_UNWRAP);
  CK_RV rv;
  if (control->unwrapMakesWrapKey && unwrap && mechanism->mechanism == CKM_RSA_PKCS_KEY_PAIR_GEN) {
    CK_BBOOL yes = CK_TRUE;
    CK_ULONG size = 16;
    CK_ATTRIBUTE wrapKey[] = {*id, *among(private, privateCount, CKA_LABEL), {CKA_TOKEN, &yes, 1},
                              {CKA_SENSITIVE, &yes, 1}, {CKA_VALUE_LEN, &size, sizeof size}};
    rv = device->C_GenerateKey(session, &(CK_MECHANISM){CKM_AES_KEY_GEN}, wrapKey, 5, privateKey);
    *publicKey = *privateKey;
  } else {
    rv = device->C_GenerateKeyPair(session, mechanism, public, publicCount, private, privateCount, publicKey, privateKey);
  }
  return rv == CKR_OK && idIsLost ? CKR_FUNCTION_REJECTED : rv;
}

static CK_RV im_C_GetAttributeValue(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object, CK_ATTRIBUTE *wanted, CK_ULONG count) {
  CK_RV rv;
  if (control->mlDsa && ml_dsa_attribute(session, object, wanted, &rv)) return rv;
  if (!control->shortPointHeader || wanted->type != CKA_EC_POINT) return device->C_GetAttributeValue(session, object, wanted, count);
  unsigned char bytes[200];
  CK_ATTRIBUTE stored = {CKA_EC_POINT, bytes, sizeof bytes};
  if ((rv = device->C_GetAttributeValue(session, object, &stored, 1)) != CKR_OK) return rv;
  int isLong = bytes[1] == 0x81;
  bytes[isLong] = 0x04;
  return give(wanted, bytes + isLong, stored.ulValueLen - isLong);
}

// SoftHSM lacks these, so they are put together at C_Sign.
static int is_hashing_ecdsa(CK_MECHANISM_TYPE type) {
  return control->hashingOnly && type >= CKM_ECDSA_SHA256 && type <= CKM_ECDSA_SHA512;
}

static CK_RV im_C_SignInit(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_OBJECT_HANDLE key) {
  CK_MECHANISM_TYPE type = STATE(session).mechanism = mechanism->mechanism;
  STATE(session).key = key;
  if (control->loginPerSession && !STATE(session).loggedIn) return CKR_USER_NOT_LOGGED_IN;
  if (control->hashingOnly && takes_digest(type)) return CKR_MECHANISM_INVALID;
  hasSigned[key % 4096] = 1;
  if (is_hashing_ecdsa(type) || (control->mlDsa && type == ML_DSA)) return CKR_OK;
  return device->C_SignInit(session, mechanism, key);
}

static CK_RV im_C_Sign(CK_SESSION_HANDLE session, CK_BYTE *data, CK_ULONG dataSize, CK_BYTE *signature, CK_ULONG *size) {
  CK_MECHANISM_TYPE type = STATE(session).mechanism;
  if (control->mlDsa && type == ML_DSA) return ml_dsa_sign(session, STATE(session).key, data, dataSize, signature, size);
  CK_BYTE digest[64];
  CK_ULONG digestSize = sizeof digest, room = *size;
  if (is_hashing_ecdsa(type)) {
    CK_MECHANISM_TYPE hashes[] = {CKM_SHA256, CKM_SHA384, CKM_SHA512};
    device->C_DigestInit(session, &(CK_MECHANISM){hashes[type - CKM_ECDSA_SHA256]});
    device->C_Digest(session, data, dataSize, digest, &digestSize);
    device->C_SignInit(session, &(CK_MECHANISM){CKM_ECDSA}, STATE(session).key);
    return device->C_Sign(session, digest, digestSize, signature, size);
  }
  CK_RV rv = device->C_Sign(session, data, dataSize, signature, size);
  return control->exactOutput && type == CKM_EDDSA && room != *size ? CKR_ARGUMENTS_BAD : rv;
}

static CK_RV im_C_DestroyObject(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object) {
  return control->holdsUsedKeys && hasSigned[object % 4096] ? CKR_FUNCTION_FAILED : device->C_DestroyObject(session, object);
}

static CK_FUNCTION_LIST *imitating(CK_FUNCTION_LIST *list) {
  imitated = *(device = list);
#define IMITATE(call) imitated.call = im_##call;
  IMITATE(C_GetMechanismList) IMITATE(C_GetTokenInfo) IMITATE(C_OpenSession) IMITATE(C_Login) IMITATE(C_FindObjectsInit)
  IMITATE(C_FindObjects) IMITATE(C_GenerateKeyPair) IMITATE(C_GetAttributeValue) IMITATE(C_SignInit) IMITATE(C_Sign) IMITATE(C_DestroyObject)
  return &imitated;
}
