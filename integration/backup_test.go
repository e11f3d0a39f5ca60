package integration

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestBackupRestores(t *testing.T) {
	t.Parallel()
	s := setup{license: "KEYSAT\nquota 10000 total"}
	g := start(t, s)
	lic, revoked := issue(), issue()
	for range 7 {
		g.get("/", lic.key).passes()
	}
	g.cli(g.manage("revoke", revoked.id)...)
	equal(t, "paths", g.cli(g.manage("backup", "--out", "copies/one/")...), "copies/one/tollgate.db\ncopies/one/secret\n")
	g.get("/", lic.key).passes()
	dir := filepath.Join(g.dir, "copies", "one")
	for _, entry := range must(os.ReadDir(dir)) {
		equal(t, "the mode of "+entry.Name(), must(entry.Info()).Mode(), 0o600)
	}
	equal(t, "the secret", string(must(os.ReadFile(filepath.Join(dir, "secret")))), string(must(os.ReadFile(filepath.Join(g.dataDir(), "secret")))))
	g.fails("never overwrites", g.manage("backup", "copies/one")...)

	s.app = "data_dir " + dir
	restored := start(t, s)
	line := restored.billed(lic.id)
	equal(t, "used", line.Used, 7)
	equal(t, "unaccounted", *line.Unaccounted, 0)
	restored.get("/", lic.key).has("X-RateLimit-Remaining", "9992").passes()
	restored.get("/", revoked.key).denied(403, "LICENSE_REVOKED")
}

func TestBackupUnderLoadReplacesADamagedStore(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\nquota 1000000 total"})
	lic := issue()
	g.get("/", lic.key).passes()
	var stderr string
	var err error
	statuses := g.statusesDuring(lic.key, func() { _, stderr, err = g.try(g.manage("backup", "copy.db")...) })
	equal(t, "kinds of answer", len(statuses), 1)
	total := 1 + int64(statuses[200])
	if err != nil || !strings.Contains(stderr, "keep the file secret") {
		t.Fatalf("got %v: %s", err, stderr)
	}
	g.fails("never overwrites", g.manage("backup", "copy.db")...)

	g.terminate()
	g.write("caddy/tollgate/tollgate.db", "damaged")
	g.fails("restore a backup", "run", "--config", "Caddyfile")
	check(t, os.Rename(filepath.Join(g.dir, "copy.db"), filepath.Join(g.dataDir(), "tollgate.db")))
	g.run()
	line := g.billed(lic.id)
	if line.Used < 1 || line.Used > total {
		t.Errorf("the backup has %d of %d requests", line.Used, total)
	}
	equal(t, "unaccounted", *line.Unaccounted, 0)
}

func TestBackupLeavesOutAConfiguredSecret(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT", app: "secret {env.CANARY}"})
	equal(t, "paths", g.cli(g.manage("backup", "copy/")...), "copy/tollgate.db\n")
	g.keepsSecret(envCanary)
}

func TestStalledBackupHoldsNothingUp(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: "KEYSAT\nquota 10 total"})
	g.seedLedger(manyRows(10_000)) // more than a socket buffers
	g.run()
	conn := must(net.Dial("unix", strings.TrimPrefix(g.admin(), "unix/")))
	defer conn.Close()
	must(io.WriteString(conn, "POST /license/backup HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"))
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	check(t, err)
	defer resp.Body.Close()

	// This outgrows the store's memory map, which waits for every open transaction.
	var ids []string
	for id := range manyRows(100_000) {
		ids = append(ids, id)
	}
	revoke := command(t.Context(), g.dir, "tollgate", g.manage("revoke", "-")...)
	revoke.Stdin = strings.NewReader(strings.Join(ids, "\n"))
	p := spawn(t, revoke, new(logBuffer))
	eventually(t, "the ids are revoked", func() bool { return !p.running() })
	equal(t, "revoke succeeds", revoke.ProcessState.Success(), true)
	g.get("/", issue().key).passes()
	equal(t, "bytes of the backup", must(io.Copy(io.Discard, resp.Body)), resp.ContentLength)
}

func TestFaultyBackupIsNotKept(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: "KEYSAT"})
	for reason, length := range map[string]string{"the copy is damaged": "7", "unexpected EOF": "8"} {
		faulty := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/octet-stream")
			w.Header().Set("Content-Length", length)
			must(io.WriteString(w, "damaged"))
		}))
		g.fails(reason, "license", "backup", "copy/", "--address", faulty.URL)
		faulty.Close()
		equal(t, "files left", len(must(os.ReadDir(filepath.Join(g.dir, "copy")))), 0)
	}
}
