package integration

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// audited lists the gateway's audit log, or the one that args name.
func (g *gateway) audited(args ...string) (entries []audit.Entry) {
	g.t.Helper()
	if len(args) == 0 || args[0] != "--data-dir" {
		args = append(args, "--address", g.admin())
	}
	check(g.t, json.Unmarshal([]byte(g.cli(append([]string{"license", "audit", "--format", "json"}, args...)...)), &entries))
	return entries
}

func auditKinds(entries []audit.Entry) string {
	var kinds []string
	for _, e := range entries {
		kinds = append(kinds, e.Kind)
	}
	return strings.Join(kinds, " ")
}

func TestAuditListsEachChangeOnce(t *testing.T) {
	t.Parallel()
	g, lic := start(t, setup{license: "KEYSAT"}), issue()
	equal(t, "a new log", len(g.audited()), 0)
	g.revoke(lic.id)
	g.revoke(lic.id)
	g.restart()
	g.restore(lic.id)
	g.restore(lic.id)
	equal(t, "all", auditKinds(g.audited("--since", "1h")), "revoke restore")
	equal(t, "one kind", auditKinds(g.audited("--kind", "Restore")), "restore")
	equal(t, "up to and with today", len(g.audited("--since", "7d", "--until", time.Now().UTC().Format(time.DateOnly))), len(g.audited()))
	equal(t, "long ago", auditKinds(g.audited("--until", "2020-01-01")), "")
	for _, format := range []string{"text", "csv"} {
		out := g.cli("license", "audit", "--address", g.admin(), "--format", format)
		equal(t, "ids in "+format, strings.Count(out, lic.id), 2)
		equal(t, "the column of ids in "+format, strings.Contains(out, "license_id"), true)
		equal(t, "origins in "+format, strings.Count(out, "admin API"), 2)
	}
	g.terminate()
	equal(t, "from the directory", auditKinds(g.audited("--data-dir", g.dataDir())), "revoke restore")
	g.fails("has no audit.log", "license", "audit", "--data-dir", g.dir)
	g.fails("--since: want", "license", "audit", "--data-dir", g.dataDir(), "--since", "lately")
	g.fails("before --since", "license", "audit", "--data-dir", g.dataDir(), "--since", "1h", "--until", "2h")
	g.fails("choose from revoke", "license", "audit", "--data-dir", g.dataDir(), "--kind", "revoked")

	g.edit(filepath.Join("caddy", "tollgate", audit.File), `"restore"`, `"revoke"`)
	g.run()
	out, stderr, err := g.try("license", "audit", "--address", g.admin())
	if err == nil || !strings.Contains(stderr, "entry 2 of the audit log was altered") || strings.Count(out, lic.id) != 1 {
		t.Errorf("an altered log gave %q, %q, %v", out, stderr, err)
	}
}

func TestAuditThatFailsStopsNothing(t *testing.T) {
	t.Parallel()
	g, lic := prepare(t, setup{license: "KEYSAT"}), issue()
	path := filepath.Join(g.dataDir(), audit.File)
	check(t, os.MkdirAll(path, 0o700))
	g.run()
	g.get("/", lic.key).passes()
	g.revoke(lic.id)
	g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
	equal(t, "complaints", g.log.count("the audit log cannot be written"), 1)
	check(t, os.Remove(path))
	g.restore(lic.id)
	equal(t, "after the repair", auditKinds(g.audited()), "restore")
}

func TestAuditOfManyRevocations(t *testing.T) {
	t.Parallel()
	g, ids := start(t, setup{license: "KEYSAT"}), make([]string, 100_000)
	for i := range ids {
		ids[i] = uuid.NewString()
	}
	cmd := command(t.Context(), g.dir, "tollgate", "license", "revoke", "--address", g.admin(), "-")
	cmd.Stdin = strings.NewReader(strings.Join(ids, "\n"))
	check(t, cmd.Run())
	g.kill()
	equal(t, "entries", len(g.audited("--data-dir", g.dataDir())), len(ids))
}

func TestAuditOfAControlPlane(t *testing.T) {
	t.Parallel()
	c := startControlPlane(t)
	g, lic := start(t, setup{license: "KEYSAT", app: c.option()}), issue()
	comesTo := func(kinds string) {
		eventually(t, "the log has "+kinds, func() bool { return strings.HasSuffix(auditKinds(g.audited()), kinds) })
	}
	for _, action := range []string{"revoke", "kill", "revive"} {
		for range 2 {
			c.call("admin", "POST", "/"+action, `{"license_id":"`+lic.id+`"}`).is(200)
		}
		comesTo(action)
	}
	c.kill()
	comesTo("lockdown")
	c.run()
	comesTo("lockdown lockdown_end")
	equal(t, "the origin", g.audited("--kind", "revoke")[0].Origin, "control plane")
	own := g.audited("--data-dir", filepath.Join(c.dir, "caddy", "license-control-plane"))
	equal(t, "the control plane's log", auditKinds(own), "revoke kill revive")
	equal(t, "who asked", strings.HasPrefix(own[0].Origin, "127.0.0.1:"), true)
}

func TestAuditInAFleet(t *testing.T) {
	t.Parallel()
	s := onRedis(redistest.Start(t).URL, "", "")
	f, lic := nodes{start(t, s), start(t, s)}, issue()
	f.comeToAnswer(lic.key, 200)
	f[0].revoke(lic.id)
	f[1].restart()
	eventually(t, "the other node has a record", func() bool { return len(f[1].audited()) > 0 })
	for i, detail := range []string{"", "from another node"} {
		entries := f[i].audited()
		equal(t, "kinds", auditKinds(entries), "revoke")
		equal(t, "detail", entries[0].Detail, detail)
	}
}
