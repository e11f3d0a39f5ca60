package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// release runs `license release`.
func (g *gateway) release(args ...string) (rows []customers.ReleasedUnits) {
	g.t.Helper()
	check(g.t, json.Unmarshal([]byte(g.cli(g.manage(append([]string{"release", "--format", "json"}, args...)...)...)), &rows))
	return rows
}

// ageHolders dates a license's row as if its nodes had been silent for so much longer,
// since a test cannot move a gateway's clock.
func ageHolders(t *testing.T, server *redistest.Server, id string, by time.Duration) {
	t.Helper()
	key := "tollgate:usage:{" + id + "}"
	row := must(ledger.Decode(must(server.Client.HGet(t.Context(), key, "default").Bytes())))
	for i := range row.Holders {
		row.Holders[i].Seen -= by.Microseconds()
	}
	check(t, server.Client.HSet(t.Context(), key, "default", row.Encode()).Err())
}

func TestReleaseAfterAPowerCut(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license {\n" + metered + "quota 20_000 total\ncost /rest 19_999\n}\nlicense_api /manage/* " + apiTokens + "reverse_proxy UPSTREAM"})
	licenses, held := issueMany(5), map[string]int64{}
	g.useEach(licenses)
	g.billsEach(len(licenses), 1)
	equal(t, "released of a running gateway's own", len(g.release("--all")), 0)
	g.cutPower()
	for _, lic := range licenses {
		held[lic.id] = g.limit(lic.key, "quota").Held
		g.get("/rest", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	}
	ann, bob, cat := licenses[0], licenses[1], licenses[2]

	g.fails("id 2: that is only part of an id", g.manage("release", ann.id, "abcdef01-2345")...)
	g.fails("no license here has that id", g.manage("release", issue().id)...)
	vendor{g}.call("release", "").is(400)
	equal(t, "held after the refusals", g.limit(ann.key, "quota").Held, held[ann.id])

	table := g.cli(g.manage("release", ann.id[:13], strings.ToUpper(bob.id), ann.id)...)
	equal(t, "table", strings.Join(strings.Fields(table), " "),
		fmt.Sprintf("license_id meter units %s default %d %s default %d", ann.id, held[ann.id], bob.id, held[bob.id]))
	g.get("/rest", ann.key).passes()
	equal(t, "held of another license", g.limit(cat.key, "quota").Held, held[cat.id])

	route := "POST /v1/licenses/" + cat.id + "/release"
	g.api(route, "", apiOrder).is(200).says(cat.id, fmt.Sprintf(`"units":%d`, held[cat.id]))
	g.api(route, "", apiOrder).is(200).has("Idempotent-Replayed", "true").says(`"released":[]`)
	equal(t, "the other licenses", len(g.release("--all")), 2)
	equal(t, "released twice", len(g.release("--all")), 0)

	entries := g.audited()
	equal(t, "entries", len(entries), len(licenses))
	for _, e := range entries {
		equal(t, "entry", e.Kind+" "+e.Detail, fmt.Sprint("release meter=default units=", held[e.License]))
		equal(t, "it has an origin", e.Origin != "", true)
	}
	g.kill()
	g.run()
	for _, lic := range licenses[1:] {
		g.hasUsed(lic.key, 1)
		g.allows(1, "/rest", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	}
}

func TestDeadNodesUnitsAreShownAndReleased(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := onRedis(server.URL, "", "quota 20_000 total\ncost /rest 19_997")
	f, g, lic := startNodes(t, s), start(t, s), issue()
	for _, dying := range f {
		dying.spend(1, lic.key)
	}
	nodes{g}.agree(lic.key, 3)
	for _, dying := range f {
		dying.kill()
	}
	g.hasUsed(lic.key, 3)
	equal(t, "unaccounted at first", *g.billed(lic.id).Unaccounted, 0)
	equal(t, "released at first", len(g.release(lic.id)), 0)

	ageHolders(t, server, lic.id, 3*time.Minute)
	held := g.limit(lic.key, "quota").Held
	if held <= 0 || held > 20_000/100 {
		t.Errorf("three nodes have held %d units, want up to 1%% of the quota", held)
	}
	equal(t, "unaccounted", *g.billed(lic.id).Unaccounted, held)
	g.get("/rest", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")

	equal(t, "released", fmt.Sprint(g.release("--all")), fmt.Sprintf("[{%s default %d}]", lic.id, held))
	g.hasUsed(lic.key, 3)
	g.get("/rest", lic.key).passes()
	nodes{g}.agree(lic.key, 20_000)

	f[0].run()
	nodes{f[0]}.agree(lic.key, 20_000)
	server.Stop()
	g.fails("may still be held", g.manage("release", "--all")...)
}
