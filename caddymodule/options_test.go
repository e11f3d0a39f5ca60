package caddymodule_test

import (
	"encoding/json"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"

	"github.com/tollgate-gateway/tollgate/caddymodule"
)

// TestEveryOptionHasACase keeps a change to any option's JSON from passing unseen.
func TestEveryOptionHasACase(t *testing.T) {
	var apps, handlers []json.RawMessage
	files, _ := filepath.Glob("testdata/adapt/*.txtar")
	for _, file := range files {
		archive, err := txtar.ParseFile(file)
		must(t, err)
		for _, section := range archive.Files {
			if want := new(ours); section.Name == "want" && json.Unmarshal(section.Data, want) == nil {
				apps, handlers = append(apps, want.App), append(handlers, want.Handlers...)
			}
		}
	}
	requireFields(t, reflect.TypeFor[caddymodule.App](), apps)
	requireFields(t, reflect.TypeFor[caddymodule.Handler](), handlers)
	requireFields(t, reflect.TypeFor[caddymodule.Bridge](), handlers)
	requireFields(t, reflect.TypeFor[caddymodule.Console](), handlers)
	requireFields(t, reflect.TypeFor[caddymodule.API](), handlers)
}

// requireFields fails for each field of this module's types that none of values has.
func requireFields(t *testing.T, root reflect.Type, values []json.RawMessage) {
	shown := map[string]bool{}
	var walk func(reflect.Type, []json.RawMessage)
	walk = func(kind reflect.Type, values []json.RawMessage) {
		switch {
		case kind.Kind() == reflect.Pointer:
			walk(kind.Elem(), values)
		case kind.Kind() == reflect.Slice || kind.Kind() == reflect.Map:
			walk(kind.Elem(), members(values, ""))
		case kind.Kind() == reflect.Struct && kind.PkgPath() == root.PkgPath():
			for field := range kind.Fields() {
				name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
				if field.Anonymous {
					walk(field.Type, values)
				} else if field.IsExported() {
					found, option := members(values, name), kind.Name()+"."+field.Name
					shown[option] = shown[option] || len(found) > 0
					walk(field.Type, found)
				}
			}
		}
	}
	walk(root, values)
	for option, ok := range shown {
		// A profile takes its sources and limits from the handler's own parser.
		if !ok && (root.Name() != "Bridge" || strings.HasPrefix(option, "Bridge")) {
			t.Errorf("no case in testdata/adapt gives %s", option)
		}
	}
}

// members returns the members of values with that name, or all if name is empty.
func members(values []json.RawMessage, name string) (found []json.RawMessage) {
	for _, value := range values {
		var list []json.RawMessage
		var object map[string]json.RawMessage
		if json.Unmarshal(value, &list) == nil {
			found = append(found, list...)
		} else if json.Unmarshal(value, &object) == nil {
			for key, member := range object {
				if name == "" || key == name {
					found = append(found, member)
				}
			}
		}
	}
	return found
}
