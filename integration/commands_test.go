package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

func TestAKeyInTheWrongPlaceIsNotRepeated(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	g.cli("license", "keygen", "--out", "keys")
	key := issue().key
	const issuing = "tollgate license issue --key keys/issuer.key --product acme "
	for _, line := range []string{
		"tollgate license inspect -KEY",
		"tollgate license inspect --KEY",
		"tollgate license inspect --format KEY",
		"tollgate license inspect --file KEY",
		issuing + "--csv KEY",
		issuing + "--csv - --out KEY",
		issuing + "--trial=KEY",
		"tollgate license token mint --key keys/issuer.key --adapter KEY",
		"tollgate license status --config KEY",
		"tollgate license status --config Caddyfile --adapter KEY",
		"tollgate license status --address unix/KEY",
		"tollgate license audit --data-dir KEY",
		"tollgate license bridge KEY",
		"tollgate license sidecar --config-file KEY",
		"tollgate license control-plane --listen KEY",
		"tollgate license proxy --listen KEY",
		"tollgate-vault KEY --nosuch",
		"tollgate-vault key add --dir vault --KEY",
		"tollgate-vault key list --dir KEY",
		"tollgate-vault key list --dir vault --format KEY",
		"tollgate-vault serve --dir vault --prices KEY",
		"tollgate-vault serve --dir vault --probe-every KEY",
	} {
		words := strings.Fields(strings.ReplaceAll(line, "KEY", key))
		out, err := command(t.Context(), g.dir, words[0], words[1:]...).CombinedOutput()
		if err == nil || !strings.Contains(string(out), "Error: ") || strings.Contains(strings.ToUpper(string(out)), key[len(key)-40:]) {
			t.Errorf("%s: got %v: %s", line, err, out)
		}
	}
}

func TestAKeyFromTheFuture(t *testing.T) {
	t.Parallel()
	const warning = "clock may be behind"
	g := start(t, setup{license: "KEYSAT"})
	usual, ahead := issue(), issueWith(issuerKey, keysat.Terms{IssuedAt: time.Now().AddDate(4, 0, 0)})
	for key, warns := range map[string]bool{usual.key: false, ahead.key: true} {
		_, stderr, err := g.try("license", "inspect", "--public-key", issuerPublic, key)
		check(t, err)
		equal(t, "inspect warns", strings.Contains(stderr, warning), warns)
	}
	g.get("/", usual.key).passes()
	for range 5 {
		g.get("/", ahead.key).passes()
	}
	g.terminate()
	equal(t, "warnings", g.log.count(warning), 1)
	equal(t, "the license is named", g.log.has(ahead.id), true)
	g.keepsSecret(ahead.key)
}
