// A module that links OpenSSL. It passes calls on to TARGET, and notes in REPORT whose OpenSSL it was given.
#include <dlfcn.h>
#include <cstdlib>
#include <cstdio>
#include <iostream>

extern "C" unsigned long OpenSSL_version_num();

extern "C" unsigned long C_GetFunctionList(void **list) {
  if (getenv("CHATTY")) std::cerr << "loaded " << 1 << std::endl;
  Dl_info origin;
  dladdr((void *)OpenSSL_version_num, &origin);
  FILE *report = fopen(getenv("REPORT"), "w");
  fputs(origin.dli_fname, report);
  fclose(report);
  return ((decltype(&C_GetFunctionList))dlsym(dlopen(getenv("TARGET"), RTLD_NOW), "C_GetFunctionList"))(list);
}
