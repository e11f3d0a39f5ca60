package integration

import (
	"archive/zip"
	"encoding/json"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

// Each archive in testdata/released is what the programs of one release left
// behind when they were killed. It has their directories, and this as story.json.
// An archive never changes; released_record_test.go makes a new one.
type story struct {
	// License is the inside of the gateways' license block.
	License string
	// Day is when the archive was made.
	Day string
	// Keys are by what has happened to them, and IDs by the same names.
	Keys, IDs map[string]string
	// Redis holds each key's DUMP.
	Redis map[string][]byte
	// ControlLog is what the control plane printed on its first run.
	ControlLog string
	Sponsor    string
	// Sales and Site are nil in earlier archives.
	Sales *salesStory
	Site  *siteStory
}

// issuersAddress is fixed, since the names of stored records depend on it. It is
// outside the ranges of testport and of the system's own ports.
const issuersAddress = "127.0.0.1:19931"

// forever keeps an archive from aging.
const forever = "36500d"

const storyWorkflow = "7d0e9b52-3f6a-4c8d-8e70-0193e8a27c41"

func serveIssuers(t *testing.T, handler http.HandlerFunc) {
	server := &httptest.Server{Config: &http.Server{Handler: handler}}
	eventually(t, issuersAddress+" is free", func() bool {
		server.Listener, _ = net.Listen("tcp", issuersAddress)
		return server.Listener != nil
	})
	server.Start()
	t.Cleanup(server.Close)
}

func (s *story) alone() setup { return setup{license: s.License, app: "usage_history " + forever} }

func (s *story) on(redis *redistest.Server) setup {
	return setup{license: s.License, app: s.alone().app + "\nsecret the-same-on-all-nodes\nredis " + redis.URL + " {\ntimeout 10s\n}"}
}

// controlled is a gateway under c, which it reaches at issuersAddress.
func controlled(c *controlPlane) setup {
	return setup{license: "KEYSAT", app: strings.Replace(c.option(), c.printed("url"), "http://"+issuersAddress, 1)}
}

// openArchive returns an archive's story, and what copies one of its directories.
func openArchive(t *testing.T, path string) (s story, unpack func(t *testing.T, name, dir string)) {
	archive := must(zip.OpenReader(path))
	t.Cleanup(func() { archive.Close() })
	check(t, json.Unmarshal(must(fs.ReadFile(archive, "story.json")), &s))
	return s, func(t *testing.T, name, dir string) { check(t, os.CopyFS(dir, must(fs.Sub(archive, name)))) }
}

func TestReleasedDataOpensWhole(t *testing.T) {
	t.Parallel()
	serveIssuers(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) })
	paths := must(filepath.Glob("testdata/released/*.zip"))
	if len(paths) == 0 {
		t.Fatal("no archives")
	}
	t.Run("an upgrade survives kills", upgradeThroughKills)
	for _, path := range paths {
		s, unpack := openArchive(t, path)
		name := filepath.Base(path)

		t.Run(name+"/embedded", func(t *testing.T) {
			g := prepare(t, s.alone())
			unpack(t, "gateway", g.dataDir())
			g.run()
			s.holdsOn(g)
			if entries := g.audited("--kind", "restore"); len(entries) != 1 || entries[0].License != s.IDs["restored"] {
				t.Errorf("the audit log has these restores: %+v", entries)
			}
		})
		t.Run(name+"/redis", func(t *testing.T) {
			redis := redistest.Start(t)
			for key, dump := range s.Redis {
				check(t, redis.Client.Restore(t.Context(), key, 0, string(dump)).Err())
			}
			g := start(t, s.on(redis))
			nodes{g}.comeToCode(s.Keys["revoked"], "LICENSE_REVOKED")
			s.holdsOn(g)
			if s.Site != nil {
				s.Site.holdsOn(start(t, siteStorySetup(s.on(redis).app))) // which gets the license from Redis
			}
		})
		t.Run(name+"/control plane", func(t *testing.T) {
			c := &controlPlane{t: t, dir: shortTempDir(t), address: freeAddress(), log: newLog(t)}
			unpack(t, "control", c.dir)
			c.run()
			must(c.log.Write([]byte(s.ControlLog))) // the tokens are printed only once
			cutOff := prepare(t, controlled(c))
			unpack(t, "controlled", cutOff.dataDir())
			cutOff.run()
			cutOff.get("/", s.Keys["used"]).denied(503, "LOCKDOWN").says("stopped")

			g := start(t, setup{license: "KEYSAT", app: c.option()})
			nodes{g}.comeToCode(s.Keys["used"], "LOCKDOWN")
			c.call("admin", "POST", "/revive", "").is(200)
			nodes{g}.comeToCode(s.Keys["revoked"], "LICENSE_REVOKED")
			g.get("/", s.Keys["used"]).passes()
			equal(t, "times that the signing key was printed", c.log.count(c.printed("public_key")), 2)
		})
		if s.Sales != nil {
			t.Run(name+"/sales", func(t *testing.T) { s.Sales.holds(t, unpack) })
		}
		if s.Site != nil {
			t.Run(name+"/site", func(t *testing.T) { s.Site.holds(t, unpack) })
		}
		t.Run(name+"/vault", func(t *testing.T) {
			v := &vault{t: t, home: shortTempDir(t), log: newLog(t), provider: llmtest.New(t), sponsor: s.Sponsor}
			v.dir = filepath.Join(v.home, "vault")
			check(t, os.Mkdir(v.dir, 0o700))
			unpack(t, "vault", v.dir)
			(&gateway{t: t, dir: v.home}).write("prices.json", vaultPrices)
			v.run()
			equal(t, "spent", v.settled(), "0.000105")
			v.addKey("openai")
			g := v.front("budget 5 total\nusage_endpoint /usage")
			g.chat(s.Keys["used"], "gpt-test", "").is(200)
			equal(t, "spent after one more call", v.settled(), "0.00021")
			g.get("/usage", s.Keys["used"]).is(200).says("0.00021")
			v.cli("audit") // which fails if the chain is broken
		})
	}
}

// holdsOn checks that g knows all that [story.happenOn] did, with no issuer to ask.
func (s *story) holdsOn(g *gateway) {
	t := g.t
	equal(t, "billed in all", g.billed(s.IDs["used"]).Used, 7)
	days := g.bill(s.IDs["used"], "--by", "day", "--from", s.Day, "--to", s.Day)
	if len(days) != 1 || days[0].Used != 7 {
		t.Errorf("got %+v for %s, want 7 units", days, s.Day)
	}
	g.get("/", s.Keys["used"]).passes()
	g.get("/", s.Keys["restored"]).passes()
	g.get("/", s.Keys["revoked"]).denied(403, "LICENSE_REVOKED")
	g.get("/", s.Keys["suspended by webhook"]).denied(403, "LICENSE_SUSPENDED")

	got := g.get("/pro", s.Keys["Keygen"]).passes()
	equal(t, "entitlements from Keygen", got.Header.Get("X-License-Entitlements"), "pro")
	g.get("/", s.Keys["Keygen, used up"]).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.get("/", s.Keys["Keygen, with a hard notice"]).denied(503, "VALIDATION_ERROR")
	g.get("/pro", s.Keys["Keysat, upgraded"], "X-License-Fingerprint: a").passes()

	token := &workflow{token: s.Keys["token"], id: storyWorkflow}
	token.send(g, http.MethodGet, "/once").denied(403, "POLICY_VIOLATION").says("already")
	token.send(g, http.MethodGet, "/other").passes()

	if s.Keys["registry"] != "" { // earlier archives have no records
		s.recordsHoldOn(g)
	}
	if id := s.IDs["with credits"]; id != "" { // or credits
		g.comesToBill(id, "8|5|2")
		equal(t, "on that day", g.csvColumns("used from_credit overage", "usage", id, "--by", "day", "--from", s.Day, "--to", s.Day), "8|5|2")
		equal(t, "the statement", g.csvColumns("ref spent withdrawn left", "credit", id), "kept|3|0|9997; withdrawn|0|7|0; expiring|2|0|0")
	}
}

func (s *story) recordsHoldOn(g *gateway) {
	nodes{g}.comeToStore(s.IDs["registry"])
	equal(g.t, "found by email", vendor{g}.list(`"find":"billing@example.com"`), s.IDs["registry"])
	d := vendor{g}.show(s.IDs["registry"])
	quota, _ := d.FullestQuota()
	equal(g.t, "its quota, and whether its last use is known", fmt.Sprintln(quota.Used, quota.Limit, d.LastUsedAt != nil), "2 9 true\n")
	g.get("/pro", s.Keys["registry"]).passes()
	g.get("/pro", s.Keys["upgraded here"]).passes()
	g.get("/", s.Keys["with a revoked key"]).denied(403, "LICENSE_REVOKED")
}
