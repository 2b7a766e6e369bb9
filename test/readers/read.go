// Prints one member of a JSON object as encoding/json reads it into a struct: read JSON NAME.
package main

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
)

func main() {
	tag := reflect.StructTag(fmt.Sprintf("json:%q", os.Args[2]))
	claims := reflect.New(reflect.StructOf([]reflect.StructField{{Name: "Member", Type: reflect.TypeOf(""), Tag: tag}}))
	if err := json.Unmarshal([]byte(os.Args[1]), claims.Interface()); err != nil {
		panic(err)
	}
	fmt.Print(claims.Elem().Field(0).String())
}
