package integration

import (
	"context"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// adminLosing returns the address of a way to g's admin endpoint that delivers the
// nth request, and hangs up in place of its answer.
func (g *gateway) adminLosing(nth int64) string {
	var requests atomic.Int64
	relay := &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host, r.Out.Host = "http", "127.0.0.1", "127.0.0.1"
			r.Out.Header.Del("Origin")
		},
		Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", strings.TrimPrefix(g.admin(), "unix/"))
		}},
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1) == nth {
			relay.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		}
		relay.ServeHTTP(w, r)
	}))
	g.t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func (g *gateway) listed() (licenses []customers.License) {
	g.t.Helper()
	check(g.t, json.Unmarshal([]byte(g.cli(g.manage("list", "--format", "json")...)), &licenses))
	return licenses
}

func TestALongListBreaksOffAndIsFinished(t *testing.T) {
	t.Parallel()
	const rows, batches = 2*customers.MaxBatch + 5, 3
	g := start(t, setup{license: ownKeys})
	var list strings.Builder
	list.WriteString("email\n")
	for i := range rows {
		fmt.Fprintf(&list, "c%d@example.com\n", i)
	}
	g.write("list.csv", list.String())

	// After the dry run, the second batch is made and its answer is lost.
	g.fails("Made: lines 2 to 1001. May have been made: lines 1002 to 2001. Not made: lines 2002 to 2006.",
		"license", "create", "--csv", "list.csv", "--out", "first.csv", "--address", g.adminLosing(batches+2))
	first := filepath.Join(g.dir, "first.csv")
	equal(t, "the mode", must(os.Stat(first)).Mode(), 0o600)
	written := must(csv.NewReader(strings.NewReader(string(must(os.ReadFile(first))))).ReadAll())
	equal(t, "the header", strings.Join(written[0], ","), "email,license_id,key_id,key")
	unconfirmed := written[1500]
	equal(t, "the license of an unconfirmed key", g.get("/", unconfirmed[3]).passes().Header.Get("X-License-Id"), unconfirmed[1])

	stdout, stderr, err := g.try(g.manage("create", "--csv", "first.csv")...)
	if err != nil || !strings.Contains(stderr, "Keys made: 5. Imported: 0. There already, and left as they were: 2000.") {
		t.Fatalf("got %v: %s", err, stderr)
	}
	finished := must(csv.NewReader(strings.NewReader(stdout)).ReadAll())
	last := finished[rows]
	equal(t, "the last key's id", vendor{g}.keyID(last[3]), last[2])
	licenses := g.listed()
	equal(t, "licenses", len(licenses), rows)
	equal(t, "the newest", licenses[0].Email, last[0])
	equal(t, "the oldest", licenses[rows-1].Email, finished[1][0])
	check(t, os.Remove(first))
	g.keepsSecret(unconfirmed[3], last[3])

	g.cli(g.manage("export", "all.jsonl")...)
	path := filepath.Join(g.dir, "all.jsonl")
	equal(t, "the export's mode", must(os.Stat(path)).Mode(), 0o600)
	export := string(must(os.ReadFile(path)))
	other := start(t, setup{license: ownKeys})
	other.write("cut.jsonl", export[:strings.LastIndex(export, `{"lines"`)])
	other.fails("cut short", other.manage("import", "cut.jsonl")...)
	equal(t, "licenses after a refusal", len(other.listed()), 0)
	other.fails("At least 1,000 licenses and 0 revocations are imported", "license", "import", path, "--address", other.adminLosing(2))
	other.prints([]string{"import", path, "--format", "csv"}, "\n2005,5,0\n")
	equal(t, "the export is the same", other.cli(other.manage("export")...) == export, true)
}

func TestExportOfFormat1Imports(t *testing.T) {
	t.Parallel()
	const fixture = "testdata/export1.jsonl"
	g := start(t, setup{license: "registry {\nproduct acme\n}\nrequire /pro pro"})
	g.prints([]string{"import", must(filepath.Abs(fixture)), "--format", "csv"}, "\n4,4,1\n")
	again := strings.Split(g.cli(g.manage("export")...), "\n")
	for line := range strings.SplitSeq(string(must(os.ReadFile(fixture))), "\n") {
		if strings.HasPrefix(line, `{"record"`) && !slices.Contains(again, line) {
			t.Errorf("something is lost of %s", line)
		}
	}
	g.prints([]string{"show", "ann-1"}, "Ann Müller", "crm=4711", "0 of 5 used per total", "(laptop): active, last used 20")
	g.get("/pro", "fixture-key-of-ann").passes()
	g.get("/", "fixture-key-that-leaked").denied(403, "LICENSE_REVOKED")
	g.get("/", "fixture-key-of-bob").denied(403, "LICENSE_SUSPENDED").says("The invoice is unpaid.")
	g.get("/", "fixture-key-of-cy").denied(403, "LICENSE_REVOKED")
}

func TestNoKeyIsMadeThatCannotBeShown(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys})
	k := vendor{g}.create("")
	g.write("list.csv", "email\nann@example.com\n")
	run := func(stdout io.Writer, args ...string) string {
		var stderr strings.Builder
		cmd := command(t.Context(), g.dir, "tollgate", g.manage(args...)...)
		cmd.Stdout, cmd.Stderr = stdout, &stderr
		equal(t, args[0]+" fails", cmd.Run() != nil, true)
		return stderr.String()
	}
	readOnly := must(os.Open(filepath.Join(g.dir, "list.csv")))
	defer readOnly.Close()
	for _, args := range [][]string{{"create"}, {"create", "--csv", "list.csv"}, {"key", "rotate", k.KeyID}} {
		if stderr := run(readOnly, args...); !strings.Contains(stderr, "was made, since") {
			t.Errorf("%v: %s", args, stderr)
		}
	}
	g.fails("nothing was made", g.manage("create", "--csv", "list.csv", "--out", "missing/keys.csv")...)
	equal(t, "licenses", len(g.listed()), 1)
	g.get("/", k.Key).passes()

	// A closed pipe shows only once the key is written.
	reader, closedPipe, err := os.Pipe()
	check(t, err)
	defer closedPipe.Close()
	check(t, reader.Close())
	stderr := run(closedPipe, "key", "add", k.LicenseID)
	if added := (vendor{g}).show(k.LicenseID).Keys[1]; !strings.Contains(stderr, "`license key rotate "+added.ID+"`") {
		t.Errorf("the lost key is not named: %s", stderr)
	}
}

func TestInspectGivesTheGatewaysKeyID(t *testing.T) {
	t.Parallel()
	signer, product := keygentest.NewSigner("ED25519_SIGN"), uuid.NewString()
	g := start(t, setup{license: ownKeys + "KEYSAT\n" + biscuitBlock("") + "\n" + offlineBlock(signer, product, "")})
	for kind, key := range map[string]string{
		"registry": vendor{g}.create("").Key,
		"LIC1":     "LIC1-" + strings.ToLower(strings.TrimPrefix(issue().key, "LIC1-")),
		"token":    narrow(mint(), "GET /"),
		"Keygen":   signer.Key(keygentest.KeyData("signed", product, time.Time{})),
	} {
		var report struct {
			KeyID string `json:"key_id"`
		}
		check(t, json.Unmarshal([]byte(g.cli("license", "inspect", "--format", "json", key)), &report))
		equal(t, "the id of a "+kind+" key", report.KeyID, vendor{g}.keyID(key))
	}
	imported := vendor{g}.create(`"key":"from-another-gateway"`)
	g.fails("its id is "+imported.KeyID, "license", "inspect", "from-another-gateway")
}

func TestBackupHasTheCustomers(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys})
	kept, suspended := vendor{g}.create(`"email":"ann@example.com"`), vendor{g}.create("")
	g.cli(g.manage("suspend", suspended.LicenseID)...)
	g.cli(g.manage("backup", "copy/")...)
	dir := filepath.Join(g.dir, "copy")
	check(t, os.Remove(filepath.Join(dir, "secret")))

	restored := start(t, setup{license: ownKeys, app: "data_dir " + dir})
	restored.get("/", kept.Key).passes()
	restored.get("/", suspended.Key).denied(403, "LICENSE_SUSPENDED")
	restored.prints([]string{"list", "--find", "ann@"}, kept.LicenseID)
}

func TestMigrateCopiesRecordsOnlyUnderTheFleetsSecret(t *testing.T) {
	t.Parallel()
	const fleetSecret = "secret of-the-fleet"
	redis := redistest.Start(t)
	joined := start(t, sellingWithSecret(redis.URL, fleetSecret))
	copies := func(g *gateway, copied, left int, args ...string) {
		t.Helper()
		stdout, stderr, err := g.try(append(args, "--redis", redis.URL, "--format", "csv")...)
		if err != nil || !strings.HasSuffix(stdout, fmt.Sprintf(",%d,%d\n", copied, left)) || strings.Contains(stderr, "joins the fleet") != (left > 0) {
			t.Errorf("got %v, want %d records copied and %d left:\n%s%s", err, copied, left, stdout, stderr)
		}
	}

	sharing := start(t, setup{license: ownKeys, app: fleetSecret})
	k := vendor{sharing}.create("")
	copies(sharing, 1, 0, sharing.manage("migrate")...)
	joined.get("/", k.Key).passes()

	lone := start(t, setup{license: ownKeys})
	k = vendor{lone}.create("")
	copies(lone, 0, 1, lone.manage("migrate")...)
	lone.cli(lone.manage("backup", "copy/")...)
	stopped := []string{"license", "migrate", "--data-dir", "copy"}
	copies(lone, 0, 1, stopped...)
	joined.get("/", k.Key).denied(403, "INVALID_LICENSE")

	lone.fails("not the secret itself", append(stopped, "--redis", redis.URL, "--secret", "of-the-fleet")...)
	lone.write("fleet.secret", "of-the-fleet\n")
	copies(lone, 1, 0, append(stopped, "--secret", "{file.fleet.secret}")...)
	eventually(t, "the copied key works", func() bool { return joined.get("/", k.Key).status == 200 })
	eventually(t, "the status shows the records", func() bool {
		return strings.Contains(joined.cli(joined.manage("status")...), "in sync; nodes without records: 0\n")
	})
}

func TestEachLineOfALongBillHasItsOwnCustomer(t *testing.T) {
	t.Parallel()
	const licenses = 2*customers.MaxBatch + 5
	g, rows := start(t, setup{license: ownKeys + "plan pro {\nquota 9 month\n}"}), manyRows(licenses)
	hasRecord := func(id string) bool { return !strings.HasSuffix(id, "3") }
	var list strings.Builder
	list.WriteString("license_id,email\n")
	for id := range rows {
		if hasRecord(id) {
			fmt.Fprintf(&list, "%s,%[1]s@example.com\n", id)
		}
	}
	g.write("list.csv", list.String())
	g.cli(g.manage("create", "--csv", "list.csv", "--entitlement", "pro")...)
	g.terminate()
	g.seedLedger(rows)
	g.run()

	lines := g.bill("--by", "total")
	equal(t, "lines", len(lines), licenses)
	for _, line := range lines {
		want := " "
		if hasRecord(line.License) {
			want = "pro " + line.License + "@example.com"
		}
		if got := line.Plan + " " + line.Email; got != want {
			t.Fatalf("%s: got %q, want %q", line.License, got, want)
		}
	}
}
