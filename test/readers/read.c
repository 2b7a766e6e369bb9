/* Prints one member of a JSON object as json-c reads it: read JSON NAME. */
#include <json-c/json.h>
#include <stdio.h>

int main(int count, char **words) {
  struct json_object *member;
  if (count != 3) return 2;
  struct json_object *claims = json_tokener_parse_ex(json_tokener_new_ex(64), words[1], -1);
  if (json_object_object_get_ex(claims, words[2], &member)) fputs(json_object_get_string(member), stdout);
  return 0;
}
