package integration

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
)

// repeatTo repeats item until it fills nearly so many MiB.
func repeatTo(mebibytes int, item string) string {
	return strings.Repeat(item, (mebibytes<<20-100)/len(item))
}

func TestLongListsInBodiesAreRefused(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT"})
	capMemory(t, g.process)
	items := repeatTo(64, `"",`)
	for path, c := range map[string]struct{ field, limit string }{
		"revoke":  {"ids", "at most 1000000 items"},
		"restore": {"ids", "at most 1000000 items"},
		"explain": {"headers", "at most 1000 items"},
		"audit":   {"kinds", "at most 1000 items"},
	} {
		body := strings.NewReader(`{"` + c.field + `":[` + items + `""]}`)
		postUnfinished(t, "unix", strings.TrimPrefix(g.admin(), "unix/"), "/license/"+path, body, asJSON).is(400).says(c.limit)
	}
	g.get("/", issue().key).passes()

	c := startControlPlane(t)
	capMemory(t, c.process)
	body := strings.NewReader(`{"license_ids":[` + repeatTo(16, `"a",`) + `"a"]}`)
	postUnfinished(t, "tcp", c.address, "/revoke", body, "Authorization: Bearer "+c.printed("admin_token")).is(400).says("at most 1000000 ids")
}

func TestLongListsInFilesAreRefused(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	g.cli("license", "keygen", "--out", "keys")
	for line, mebibytes := range map[string]int{"revoke -": 32, "issue --key keys/issuer.key --product acme --csv -": 64} {
		for item, limit := range map[string]string{
			"a\n":                                "at most 1000000 rows",
			",":                                  "longer than 1 MiB",
			"a;":                                 "longer than 1 MiB",
			"a" + strings.Repeat(",", 99) + "\n": "10000000 cells",
		} {
			cmd := command(t.Context(), g.dir, "tollgate", strings.Fields("license "+line)...)
			cmd.Path = must(exec.LookPath("sh"))
			cmd.Args = append([]string{"sh", "-c", fmt.Sprintf(`ulimit -d %d && exec "$@"`, memoryCap()>>10), "sh"}, cmd.Args...)
			cmd.Stdin = strings.NewReader(repeatTo(mebibytes, item))
			if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), limit) {
				t.Errorf("%s on %.5q: got %v, want a failure that says %q:\n%.500s", line, item, err, limit, out)
			}
		}
	}
}
