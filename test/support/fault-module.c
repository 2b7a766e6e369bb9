// A PKCS#11 module that passes calls on to another one, and misbehaves as its control file says.
// fault-module.ts steers it, and defines SETTINGS, EACH_CALL and HOOK_FIELDS so that both sides share one layout.
#include <ctype.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <p11-kit/pkcs11.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#define ID(call) ID_##call,
enum { EACH_CALL(ID) CALL_COUNT };
typedef struct { atomic_int HOOK_FIELDS; } Hook;

// Shared with the tests and with every host process, so counts outlive a crash and cost no system call.
static struct { atomic_int SETTINGS; Hook hooks[CALL_COUNT]; } *control;
static CK_FUNCTION_LIST *real, wrapped;
static atomic_int sessionEpoch, logoutEpoch, openSessions, loggedIn;

#include "imitations.h"

// Uses up one of a number of times. A negative number never runs out.
static int take(atomic_int *times) {
  int left = *times;
  while (left > 0 && !atomic_compare_exchange_weak(times, &left, left - 1)) {}
  return left != 0;
}

static void wait_while(atomic_int *paused, Hook *hook) {
  if (!*paused) return;
  hook->stopped++;
  while (*paused) usleep(2000);
}

static void crash(void) {
  prctl(PR_SET_DUMPABLE, 0);
  signal(SIGSEGV, SIG_DFL);
  raise(SIGSEGV);
}

static CK_RV before(Hook *hook, CK_SESSION_HANDLE session) {
  hook->count++;
  wait_while(&hook->pauseBefore, hook);
  if (take(&hook->crashes)) crash();
  if (take(&hook->hangs)) for (hook->stopped++;;) pause();
  if (hook->delayMicroseconds) usleep(hook->delayMicroseconds);
  if (take(&hook->failures)) return (unsigned)hook->returnValue;
  if (session == CK_INVALID_HANDLE) return CKR_OK;
  if (control->removed) return CKR_DEVICE_REMOVED;
  if (sessionEpoch != control->sessionEpoch) return CKR_SESSION_HANDLE_INVALID;
  int logouts = control->logoutEpoch;
  if (logoutEpoch != logouts && atomic_exchange(&logoutEpoch, logouts) != logouts) real->C_Logout(session);
  return CKR_OK;
}

static CK_RV after(Hook *hook, CK_RV rv) {
  wait_while(&hook->pauseAfter, hook);
  return rv;
}

#define ENTER(call, session)                \
  Hook *hook = &control->hooks[ID_##call];  \
  CK_RV rv = before(hook, session);         \
  if (rv != CKR_OK) return rv

// The objects that this process knows, by a hash of CKA_ID: those there at its first login, and those it made.
static unsigned long known[4096];
static int knownCount = -1;

static unsigned long id_of(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object) {
  unsigned char id[256];
  CK_ATTRIBUTE attribute = {CKA_ID, id, sizeof id};
  unsigned long hash = 0;
  if (real->C_GetAttributeValue(session, object, &attribute, 1) != CKR_OK) return 0;
  for (CK_ULONG i = 0; i < attribute.ulValueLen; i++) hash = hash * 257 + id[i] + 1;
  return hash;
}

static void learn(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object) {
  if (knownCount >= 0 && knownCount < 4096) known[knownCount++] = id_of(session, object);
}

static void learn_all(CK_SESSION_HANDLE session) {
  if (!control->staleObjects || knownCount >= 0) return;
  knownCount = 0;
  CK_OBJECT_HANDLE object;
  CK_ULONG count;
  real->C_FindObjectsInit(session, NULL, 0);
  while (real->C_FindObjects(session, &object, 1, &count) == CKR_OK && count) learn(session, object);
  real->C_FindObjectsFinal(session);
}

static int is_hidden(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object) {
  if (control->hideObjects) return 1;
  if (!control->staleObjects || knownCount < 0) return 0;
  unsigned long id = id_of(session, object);
  for (int i = 0; i < knownCount; i++) if (known[i] == id) return 0;
  return 1;
}

static int is_write_protected(void) {
  return control->writeProtected || (control->writeProtectedUntilLogin && !loggedIn);
}

static CK_RV my_C_Initialize(void *args) {
  ENTER(C_Initialize, 0);
  logoutEpoch = control->logoutEpoch;
  knownCount = -1;
  return after(hook, real->C_Initialize(args));
}

static CK_RV my_C_GetSlotList(CK_BBOOL present, CK_SLOT_ID *slots, CK_ULONG *count) {
  ENTER(C_GetSlotList, 0);
  rv = real->C_GetSlotList(present, slots, count);
  if (control->removed) *count = 0;
  return after(hook, rv);
}

static CK_RV my_C_GetTokenInfo(CK_SLOT_ID slot, CK_TOKEN_INFO *info) {
  ENTER(C_GetTokenInfo, 0);
  if (control->removed) return CKR_TOKEN_NOT_PRESENT;
  rv = real->C_GetTokenInfo(slot, info);
  int left = control->pinTries - control->pinFailures;
  info->flags &= ~CKF_USER_PIN_COUNT_LOW;
  if (control->pinFailures) info->flags |= CKF_USER_PIN_COUNT_LOW;
  if (control->pinTries && left == 1) info->flags |= CKF_USER_PIN_FINAL_TRY;
  if (control->pinTries && left <= 0) info->flags |= CKF_USER_PIN_LOCKED;
  if (control->hidesPinCount) info->flags &= ~(CKF_USER_PIN_COUNT_LOW | CKF_USER_PIN_FINAL_TRY | CKF_USER_PIN_LOCKED);
  if (is_write_protected()) info->flags |= CKF_WRITE_PROTECTED;
  if (control->noLogin) info->flags &= ~CKF_LOGIN_REQUIRED;
  if (control->statedSessionLimit) info->ulMaxSessionCount = control->statedSessionLimit;
  return after(hook, rv);
}

static CK_RV my_C_GetMechanismList(CK_SLOT_ID slot, CK_MECHANISM_TYPE *list, CK_ULONG *count) {
  ENTER(C_GetMechanismList, 0);
  rv = real->C_GetMechanismList(slot, list, count);
  for (CK_ULONG i = 0; rv == CKR_OK && list && control->lacksMechanism && i < *count; i++) {
    if (list[i] == (CK_ULONG)(control->lacksMechanism < 0 ? 0 : control->lacksMechanism)) list[i] = list[--*count];
  }
  return after(hook, rv);
}

static CK_RV my_C_CloseAllSessions(CK_SLOT_ID slot) {
  ENTER(C_CloseAllSessions, 0);
  openSessions = loggedIn = 0;
  return after(hook, real->C_CloseAllSessions(slot));
}

static CK_RV my_C_OpenSession(CK_SLOT_ID slot, CK_FLAGS flags, void *app, CK_NOTIFY notify, CK_SESSION_HANDLE *session) {
  ENTER(C_OpenSession, 0);
  if (control->removed) return CKR_TOKEN_NOT_PRESENT;
  if (control->refuseReadOnly && !(flags & CKF_RW_SESSION)) return CKR_FUNCTION_FAILED;
  if (is_write_protected() && flags & CKF_RW_SESSION) return CKR_TOKEN_WRITE_PROTECTED;
  int epoch = control->sessionEpoch;
  if (atomic_exchange(&sessionEpoch, epoch) != epoch) {
    real->C_CloseAllSessions(slot);
    openSessions = 0;
  }
  if (control->hiddenSessionLimit && openSessions >= control->hiddenSessionLimit) return CKR_SESSION_COUNT;
  rv = real->C_OpenSession(slot, flags, app, notify, session);
  if (rv == CKR_OK) openSessions++;
  return after(hook, rv);
}

static CK_RV my_C_Login(CK_SESSION_HANDLE session, CK_USER_TYPE user, CK_UTF8CHAR *pin, CK_ULONG size) {
  ENTER(C_Login, session);
  if (control->noLogin) return CKR_USER_PIN_NOT_INITIALIZED;
  if (control->pinTries && control->pinFailures >= control->pinTries) return CKR_PIN_LOCKED;
  rv = real->C_Login(session, user, pin, size);
  if (rv == CKR_OK) {
    control->pinFailures = 0;
    loggedIn = 1;
    learn_all(session);
  } else if (rv == CKR_PIN_INCORRECT) {
    control->pinFailures++;
    if (control->vagueRejection) rv = CKR_FUNCTION_FAILED;
  }
  return after(hook, rv);
}

static CK_RV my_C_FindObjects(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE *objects, CK_ULONG most, CK_ULONG *found) {
  ENTER(C_FindObjects, session);
  CK_ULONG count;
  for (*found = 0; *found < most;) {
    rv = real->C_FindObjects(session, objects + *found, 1, &count);
    if (rv != CKR_OK || !count) break;
    if (!is_hidden(session, objects[*found])) ++*found;
  }
  return after(hook, rv);
}

static CK_RV read_attribute(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object, CK_ATTRIBUTE *wanted) {
  int raw = wanted->type == CKA_EC_POINT && control->rawPoints;
  int padded = (wanted->type == CKA_MODULUS || wanted->type == CKA_PUBLIC_EXPONENT) && control->paddedModuli;
  if (!raw && !padded) return real->C_GetAttributeValue(session, object, wanted, 1);
  unsigned char bytes[1100] = {0};
  CK_ATTRIBUTE stored = {wanted->type, bytes + 1, sizeof bytes - 1};
  CK_RV rv = real->C_GetAttributeValue(session, object, &stored, 1);
  if (rv != CKR_OK) return rv;
  CK_ULONG start = padded ? 0 : bytes[2] == 0x81 ? 4 : 3, size = stored.ulValueLen + 1 - start;
  if (wanted->pValue && wanted->ulValueLen < size) return CKR_BUFFER_TOO_SMALL;
  if (wanted->pValue) memcpy(wanted->pValue, bytes + start, size);
  wanted->ulValueLen = size;
  return CKR_OK;
}

static CK_RV my_C_GetAttributeValue(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object, CK_ATTRIBUTE *wanted, CK_ULONG count) {
  ENTER(C_GetAttributeValue, session);
  for (CK_ULONG i = 0; i < count && rv == CKR_OK; i++) rv = read_attribute(session, object, wanted + i);
  return after(hook, rv);
}

static CK_RV my_C_GenerateKeyPair(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_ATTRIBUTE *public, CK_ULONG publicCount,
                                  CK_ATTRIBUTE *private, CK_ULONG privateCount, CK_OBJECT_HANDLE *publicKey, CK_OBJECT_HANDLE *privateKey) {
  ENTER(C_GenerateKeyPair, session);
  for (CK_ULONG i = 0; i < privateCount; i++) {
    CK_ATTRIBUTE_TYPE type = private[i].type;
    if (control->refuseAttribute && type == (CK_ULONG)control->refuseAttribute) return CKR_ATTRIBUTE_TYPE_INVALID;
    if (control->choosesId && type == CKA_ID) *(unsigned char *)private[i].pValue ^= 0xff;
    if (control->extractableKeys && type == CKA_EXTRACTABLE) *(CK_BBOOL *)private[i].pValue = CK_TRUE;
  }
  rv = real->C_GenerateKeyPair(session, mechanism, public, publicCount, private, privateCount, publicKey, privateKey);
  if (rv == CKR_OK) learn(session, *privateKey);
  return after(hook, rv);
}

// Drops a leading zero from an RSA signature, or from both halves of an ECDSA one.
static void shorten(CK_BYTE *signature, CK_ULONG *size, int halves) {
  CK_ULONG half = *size / 2;
  if (signature[0] || (halves && signature[half])) return;
  if (halves) memmove(signature + half, signature + half + 1, --*size - half);
  memmove(signature, signature + 1, --*size);
}

static CK_RV my_C_SignInit(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_OBJECT_HANDLE key) {
  ENTER(C_SignInit, session);
  if (control->crashesOnMechanism && mechanism->mechanism == (CK_ULONG)control->crashesOnMechanism) crash();
  return after(hook, real->C_SignInit(session, mechanism, key));
}

static CK_RV my_C_Sign(CK_SESSION_HANDLE session, CK_BYTE *data, CK_ULONG dataSize, CK_BYTE *signature, CK_ULONG *size) {
  Hook *hook = &control->hooks[ID_C_Sign];
  CK_RV injected = before(hook, session);
  // A failed C_Sign ends the operation, so the real one is made in any case.
  CK_RV rv = real->C_Sign(session, data, dataSize, signature, size);
  if (injected != CKR_OK) return injected;
  if (rv == CKR_OK && signature) {
    CK_MECHANISM_TYPE signingWith = STATE(session).mechanism;
    if (take(&control->corruptSignatures)) signature[*size - 2] ^= 1;
    if (control->shortSignatures && signingWith != CKM_EDDSA) shorten(signature, size, signingWith == CKM_ECDSA);
  }
  return after(hook, rv);
}

#define PASS(call, parameters, ...)               \
  static CK_RV my_##call parameters {             \
    ENTER(call, session);                         \
    return after(hook, real->call(__VA_ARGS__));  \
  }
PASS(C_GetSessionInfo, (CK_SESSION_HANDLE session, CK_SESSION_INFO *info), session, info)
PASS(C_GenerateRandom, (CK_SESSION_HANDLE session, CK_BYTE *bytes, CK_ULONG size), session, bytes, size)
PASS(C_FindObjectsInit, (CK_SESSION_HANDLE session, CK_ATTRIBUTE *template, CK_ULONG count), session, template, count)
PASS(C_CreateObject, (CK_SESSION_HANDLE session, CK_ATTRIBUTE *template, CK_ULONG count, CK_OBJECT_HANDLE *object),
     session, template, count, object)
PASS(C_UnwrapKey,
     (CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_OBJECT_HANDLE under, CK_BYTE *wrapped, CK_ULONG size,
      CK_ATTRIBUTE *template, CK_ULONG count, CK_OBJECT_HANDLE *key),
     session, mechanism, under, wrapped, size, template, count, key)
PASS(C_DestroyObject, (CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object), session, object)

static CK_RV my_C_Finalize(void *reserved) {
  ENTER(C_Finalize, 0);
  openSessions = 0;
  return after(hook, real->C_Finalize(reserved));
}

__attribute__((constructor)) static void load(void) {
  const char *path = getenv("FAULT_MODULE_CONTROL"), *target = getenv("FAULT_MODULE_TARGET");
  if (!path || !target) return;
  int file = open(path, O_RDWR);
  control = mmap(NULL, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  close(file);
  void *library = dlopen(target, RTLD_NOW | RTLD_LOCAL);
  if (control == MAP_FAILED || !library) return;
  ((CK_C_GetFunctionList)dlsym(library, "C_GetFunctionList"))(&real);
  wrapped = *(real = imitating(real));
#define WRAP(call) wrapped.call = my_##call;
  EACH_CALL(WRAP)
}

CK_RV C_GetFunctionList(CK_FUNCTION_LIST **list) {
  *list = &wrapped;
  return real ? CKR_OK : CKR_GENERAL_ERROR;
}
