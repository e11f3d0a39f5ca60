package caddymodule_test

import (
	"bytes"
	"encoding/json"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/rogpeppe/go-internal/txtar"

	"github.com/tollgate-gateway/tollgate/caddymodule"
)

// outside matches what would have Caddy read a file or the environment.
var outside = regexp.MustCompile(`import|\{\$|\{file\.`)

// FuzzCaddyfile only adapts, so that it opens no port and no store.
func FuzzCaddyfile(f *testing.F) {
	files, _ := filepath.Glob("testdata/adapt/*.txtar")
	for _, file := range files {
		archive, err := txtar.ParseFile(file)
		if err != nil {
			f.Fatal(err)
		}
		for _, c := range archive.Files {
			if c.Name != "want" && !strings.HasPrefix(c.Name, "bad: ") {
				f.Add(bytes.ReplaceAll(c.Data, []byte("import source"), []byte("keysat {\npublic_key issuer.pub\nproduct any\n}")))
			}
		}
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if outside.Match(text) {
			return
		}
		config, err := adapt(text)
		if err != nil {
			return
		}
		var whole struct {
			Apps struct{ HTTP json.RawMessage }
		}
		must(t, json.Unmarshal(config, &whole))
		for _, raw := range handlersIn(whole.Apps.HTTP) {
			if bytes.Contains(raw, []byte(`"handler":"license_`)) {
				continue
			}
			var h, again caddymodule.Handler
			must(t, caddy.StrictUnmarshalJSON(raw, &h))
			written := caddyconfig.JSON(h, nil)
			if must(t, caddy.StrictUnmarshalJSON(written, &again)); !bytes.Equal(caddyconfig.JSON(again, nil), written) {
				t.Errorf("the JSON does not survive a round trip: %s", raw)
			}
		}
	})
}
