package caddymodule_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
	"github.com/rogpeppe/go-internal/txtar"

	_ "github.com/tollgate-gateway/tollgate/caddymodule"
)

var update = flag.Bool("update", false, "rewrite the want sections of the case files")

// ours is the part of a configuration that this module defines.
type ours struct {
	App      json.RawMessage   `json:"app,omitempty"`
	Handlers []json.RawMessage `json:"handlers,omitempty"`
}

// TestAdapt adapts and loads each Caddyfile in testdata/adapt.
// testdata/README.md says how to add one.
func TestAdapt(t *testing.T) {
	runCases(t, "adapt", func(t *testing.T, input []byte) string {
		config, err := adapt(input)
		if err != nil {
			return "error: " + err.Error()
		}
		if err := load(t, config); err != nil {
			return "load error: " + err.Error()
		}
		var whole struct {
			Apps struct{ License, HTTP json.RawMessage }
		}
		must(t, json.Unmarshal(config, &whole))
		out, err := json.MarshalIndent(ours{whole.Apps.License, handlersIn(whole.Apps.HTTP)}, "", "\t")
		must(t, err)
		return innermost.ReplaceAllStringFunc(string(out), func(s string) string { return lineBreak.ReplaceAllString(s, " ") })
	})
}

// TestLoadJSON loads each configuration in testdata/load, where no Caddyfile
// parser stands between a mistake and the module.
func TestLoadJSON(t *testing.T) {
	runCases(t, "load", func(t *testing.T, input []byte) string {
		in := ours{App: []byte("{}"), Handlers: []json.RawMessage{}}
		must(t, caddy.StrictUnmarshalJSON(input, &in))
		for i, h := range in.Handlers {
			in.Handlers[i] = append([]byte(`{"handler":"license",`), h[1:]...)
		}
		err := load(t, fmt.Appendf(nil, `{"apps":{"license":%s,"http":{"servers":{"s":{"listen":[":8080"],"routes":[{"handle":%s}]}}}}}`,
			in.App, caddyconfig.JSON(in.Handlers, nil)))
		if err != nil {
			return "load error: " + err.Error()
		}
		return "ok"
	})
}

var (
	innermost = regexp.MustCompile(`\[[^][{}]*\]`)
	lineBreak = regexp.MustCompile(`\n\t*`)
	// wrapping is Caddy's account of how it came to our module.
	wrapping = regexp.MustCompile(`(parsing caddyfile tokens for 'license'|loading .*provision (http\.handlers\.)?license|loading .*decoding module config): `)
	// secrets matches the marker that cases put in a secret, and the start of
	// the private key in testdata, as base64 and as hex.
	secrets = regexp.MustCompile(`(?i)CANARY|MC4CAQAw|302e0201`)
)

// runCases compares run's result for each section of each archive in dir with
// the want section that follows it.
func runCases(t *testing.T, dir string, run func(*testing.T, []byte) string) {
	t.Chdir("testdata")
	here, err := os.Getwd()
	must(t, err)
	portable := strings.NewReplacer(here+string(filepath.Separator), "", here, "testdata")
	t.Setenv("TEST_SECRET", "CANARY-from-the-environment")
	t.Setenv("TEST_EMPTY", "")
	files, _ := filepath.Glob(filepath.Join(dir, "*.txtar"))
	if len(files) == 0 {
		t.Fatal("no case files")
	}
	for _, file := range files {
		archive, err := txtar.ParseFile(file)
		must(t, err)
		var sections []txtar.File
		for i, c := range archive.Files {
			if c.Name == "want" {
				continue
			}
			want := txtar.File{Name: "want"}
			if i+1 < len(archive.Files) && archive.Files[i+1].Name == "want" {
				want = archive.Files[i+1]
			}
			t.Run(strings.TrimSuffix(filepath.Base(file), ".txtar")+"/"+c.Name, func(t *testing.T) {
				got := portable.Replace(wrapping.ReplaceAllString(run(t, c.Data), ""))
				failed := strings.HasPrefix(got, "error: ") || strings.HasPrefix(got, "load error: ")
				switch {
				case failed && secrets.MatchString(got):
					t.Errorf("the error quotes a secret: %s", got)
				case failed != strings.HasPrefix(c.Name, "bad: "):
					t.Errorf("a case fails if and only if its name starts with \"bad: \"; got:\n%s", got)
				case *update:
					want.Data = []byte(got + "\n\n")
				case got != string(bytes.TrimSpace(want.Data)):
					t.Errorf("got:\n%s\nwant:\n%s\nif that is right, run with -update", got, want.Data)
				}
			})
			sections = append(sections, c, want)
		}
		if *update {
			archive.Files = sections
			must(t, os.WriteFile(file, append(bytes.TrimSpace(txtar.Format(archive)), '\n'), 0o644))
		}
	}
}

func adapt(caddyfile []byte) ([]byte, error) {
	name, err := filepath.Abs("Caddyfile") // Caddy resolves imports from the directory it started in
	if err != nil {
		return nil, err
	}
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt(caddyfile, map[string]any{"filename": name})
	return config, err
}

// load does what `validate` does, quietly and with storage of its own.
func load(t *testing.T, config []byte) error {
	var c caddy.Config
	must(t, caddy.StrictUnmarshalJSON(config, &c))
	c.StorageRaw = caddyconfig.JSON(map[string]string{"module": "file_system", "root": t.TempDir()}, nil)
	if c.Logging == nil {
		c.Logging = &caddy.Logging{Logs: map[string]*caddy.CustomLog{}}
	}
	if c.Logging.Logs["default"] == nil {
		c.Logging.Logs["default"] = &caddy.CustomLog{}
	}
	c.Logging.Logs["default"].Level = "fatal"
	return caddy.Validate(&c)
}

// handlersIn returns this module's handlers within raw. One with no "handler"
// field is a license handler.
func handlersIn(raw json.RawMessage) (found []json.RawMessage) {
	var children []json.RawMessage
	var object map[string]json.RawMessage
	if json.Unmarshal(raw, &children) != nil && json.Unmarshal(raw, &object) == nil {
		if string(object["handler"]) == `"license"` {
			delete(object, "handler")
			return append(found, caddyconfig.JSON(object, nil))
		}
		if bytes.HasPrefix(object["handler"], []byte(`"license_`)) {
			return append(found, raw)
		}
		for _, name := range slices.Sorted(maps.Keys(object)) {
			children = append(children, object[name])
		}
	}
	for _, child := range children {
		found = append(found, handlersIn(child)...)
	}
	return found
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
