package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const seatsByUser = "\nseats header X-User\n"

// seatsExactly checks that key admits the first n users, and no more.
func (g *gateway) seatsExactly(n int, key string) {
	g.t.Helper()
	for i := range n {
		g.get("/", key, fmt.Sprint("X-User: user", i)).passes()
	}
	g.get("/", key, fmt.Sprint("X-User: user", n)).denied(403, "SEAT_LIMIT_EXCEEDED")
}

func (g *gateway) seatHolders(id string) (held []seats.Seat) {
	g.t.Helper()
	check(g.t, json.Unmarshal([]byte(g.cli(g.manage("seats", "list", id, "--format", "json")...)), &held))
	return held
}

func mentionsAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in %q", part, text)
		}
	}
}

func TestSeatTermsOfASignedKey(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	g.cli("license", "keygen", "--out", "keys")
	issuing := []string{"license", "issue", "--key", "keys/issuer.key", "--product", "acme", "--seats", "2"}
	g.fails("another number of seats", append(issuing, "--entitlement", "seats=3")...)
	var k customers.NewKey
	check(t, json.Unmarshal([]byte(g.cli(append(issuing, "--entitlement", "basic", "--format", "json")...)), &k))
	mentionsAll(t, g.cli("license", "inspect", "--format", "json", k.Key), `"seats": 2`, k.LicenseID, k.KeyID)
	mentionsAll(t, g.cli("license", "inspect", k.Key), "\nseats             2\n")

	source := fmt.Sprintf("keysat {\npublic_key %s\nproduct acme\n}", filepath.Join(g.dir, "keys", "issuer.pub"))
	g.configure(setup{license: source})
	g.run()
	g.get("/", k.Key).passes()
	_, warnings, err := g.try(g.manage("show", k.LicenseID)...)
	check(t, err)
	mentionsAll(t, warnings, "no license block for this license counts seats")

	g.reload(setup{license: source + seatsByUser})
	g.seatsExactly(2, k.Key)
	mentionsAll(t, g.cli(g.manage("set", k.LicenseID, "--entitlement", "pro")...), "2 of 2 in use")
	g.seatsExactly(2, k.Key)
	g.cli(g.manage("set", k.LicenseID, "--seats", "3")...)
	g.restart()
	g.seatsExactly(3, k.Key)
	g.cli(g.manage("set", k.LicenseID, "--seats", "unlimited")...)
	g.get("/", k.Key, "X-User: one more").passes()
	mentionsAll(t, g.cli(g.manage("set", k.LicenseID, "--unset", "seats")...), "4 of 2 in use")
	g.fails("--seats: want a whole number", g.manage("set", k.LicenseID, "--seats", "many")...)
}

func TestSeatTermsInLists(t *testing.T) {
	t.Parallel()
	g, other := start(t, setup{license: ownKeys + seatsByUser}), start(t, setup{license: ownKeys + seatsByUser})
	g.write("list.csv", "name,Seats,key\nAnn,1,the-key-of-ann\nBob,,the-key-of-bob\n")
	g.cli(g.manage("create", "--csv", "list.csv", "--seats", "2")...)
	g.seatsExactly(1, "the-key-of-ann")
	mentionsAll(t, g.cli(g.manage("list", "--format", "csv")...), ",credits,seats\n", ",0,1\n", ",0,2\n")
	other.write("export.jsonl", g.cli(g.manage("export")...))
	other.cli(other.manage("import", "export.jsonl")...)
	other.seatsExactly(2, "the-key-of-bob")
}

func TestSeatTermsInKeygensMetadata(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "")})
	keyWith := func(metadata map[string]any) string { return kg.Add(keygentest.License{Metadata: metadata}).Key }
	plain, both := keyWith(map[string]any{"seats": 1}), keyWith(map[string]any{"seats": 1, "tollgate_seats": "2"})
	words, names := keyWith(map[string]any{"seats": "a few"}), keyWith(map[string]any{"seats": []string{"ann"}})
	for _, key := range []string{plain, both, words, names} {
		g.get("/", key).passes()
	}

	g.configure(setup{license: keygenBlock(kg, "") + seatsByUser})
	g.restart()
	g.seatsExactly(1, plain)
	g.seatsExactly(2, both)
	g.get("/", names, "X-User: bob").passes()
	g.get("/", words, "X-User: bob").denied(503, "VALIDATION_ERROR").says("seats")
	vendor{g}.call("show", `"key":"`+plain+`"`).is(200).says(`"seats":{"limit":1,"used":1}`)
	vendor{g}.call("show", `"key":"`+words+`"`).is(200).says(`"unreadable":true`, "requests are denied")
}

func TestSeatTermsInALicenseFile(t *testing.T) {
	t.Parallel()
	const key = "AAAAAA-BBBBBB-CCCCCC-V3"
	s, product, dir := keygentest.NewSigner("ED25519_SIGN"), uuid.NewString(), t.TempDir()
	path := filepath.Join(dir, "site.lic")
	check(t, os.WriteFile(path, []byte(s.File(keygentest.File{ID: "filed", Key: key, Product: product, Metadata: map[string]string{"seats": "2"}})), 0o600))
	g := start(t, setup{license: offlineBlock(s, product, "files "+dir) + seatsByUser})
	g.seatsExactly(2, key)
	mentionsAll(t, g.cli("license", "inspect", "--file", path, "--format", "json"), `"seats": 2`)
}

func TestSeatTermsOutlastAttenuation(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: biscuitBlock("") + seatsByUser})
	token := mint("seats=1")
	g.seatsExactly(1, narrow(token, "GET /"))
	for _, fact := range []string{`entitlement("seats=9")`, `entitlement("seats=unlimited")`} {
		raised := must(capability.Attenuate(token, capability.Grant{Datalog: []string{fact}}))
		g.seatsExactly(1, raised)
		mentionsAll(t, g.cli("license", "inspect", "--format", "json", raised), `"seats": 1,`)
	}
}

func TestSeatTermsWaitForOlderNodes(t *testing.T) {
	t.Parallel()
	const heartbeats, levels = "tollgate:nodes:{fleet}", "tollgate:levels:{fleet}"
	redis, ctx := redistest.Start(t), t.Context()
	g := start(t, sellingOn(redis.URL))
	_, secretMAC, _ := strings.Cut(redis.Client.HVals(ctx, heartbeats).Val()[0], " ")
	check(t, redis.Client.HSet(ctx, heartbeats, "older", fmt.Sprint(time.Now().Add(time.Hour).Unix(), " ", secretMAC)).Err())
	check(t, redis.Client.HSet(ctx, levels, "older", "2").Err())
	k := vendor{g}.create("")
	vendor{g}.on(k.LicenseID, "set", `"seats":5`).is(503).says("seats", "older release", "nothing was changed")
	vendor{g}.set(k.LicenseID, `"quota":"5 day"`)

	joining := start(t, setup{license: ownKeys, app: "secret of-the-fleet"})
	vendor{joining}.create(`"seats":5`)
	joining.fails("has seats set on it", joining.manage("migrate", "--redis", redis.URL)...)

	check(t, redis.Client.HDel(ctx, heartbeats, "older").Err())
	vendor{g}.on(k.LicenseID, "set", `"seats":5`).is(200).says(`"seat_limit":5`)
}

func TestVendorSeesAndFreesSeats(t *testing.T) {
	t.Parallel()
	const formula = "=cmd|<b>ann</b>"
	g := start(t, setup{site: "license {\n" + ownKeys + seatsByUser + "}\nlicense_api /manage/* " + apiTokens + "reverse_proxy UPSTREAM"})
	k := g.api("POST /v1/licenses", `{"seats":2}`).newKey()
	at := " /v1/licenses/" + k.LicenseID + "/seats"
	g.api("GET"+at, "").is(200).says(`"limit":2,"seats":[]`)
	g.get("/", k.Key, "X-User: "+formula).passes()
	g.seatsExactly(1, k.Key)
	held := g.seatHolders(k.LicenseID[:8])
	if len(held) != 2 || held[0].User != formula {
		t.Fatalf("got the seats %+v", held)
	}
	mentionsAll(t, g.cli(g.manage("seats", "list", k.LicenseID, "--format", "csv")...), "'"+formula)

	mentionsAll(t, g.cli(g.manage("seats", "free", k.LicenseID, held[0].ID)...), held[0].ID, "is free")
	g.fails("no seat in use with that id", g.manage("seats", "free", k.LicenseID, held[0].ID)...)
	g.seatsExactly(2, k.Key)

	free := "DELETE" + at + "/" + held[1].ID
	g.do(g.request(http.MethodDelete, "/manage/v1/licenses/"+k.LicenseID+"/seats/"+held[1].ID, apiReadToken, nil)).is(403)
	g.api(free, "", apiOrder).is(200).says(held[1].ID)
	g.api(free, "", apiOrder).is(200).has("Idempotent-Replayed", "true").says(held[1].ID)
	g.api("DELETE"+at+"/"+held[0].ID, "", apiOrder).is(422)
	g.api(free, "").is(404)
	g.api("GET"+at, "").is(200).says(`"user":"user1"`)
	equal(t, "entries in the audit log", len(g.audited("--kind", "seat_free")), 2)

	g.cli(g.manage("forget", k.LicenseID)...)
	g.restart()
	equal(t, "seats after forget", len(g.seatHolders(k.LicenseID)), 0)
	g.terminate()
	g.keepsSecret(formula, "user1")
}

func TestConsoleSetsAndFreesSeats(t *testing.T) {
	t.Parallel()
	const markup = "<img src=x>ann"
	tab := newBrowser(t)
	g := start(t, consoleWith(consolePlans+seatsByUser))
	lic := issue("seats=1")
	g.get("/", lic.key, "X-User: "+markup).passes()
	g.get("/", lic.key, "X-User: bob").denied(403, "SEAT_LIMIT_EXCEEDED")
	p := openConsole(tab, g)
	p.openLicense(lic.id)
	p.shows("#seats", "1 of 1 in use", markup)
	p.lacks("#seats img")
	p.shows("#denial", "All seats are taken")

	p.click("#edit-terms")
	p.choose("#field-plan", "pro")
	p.confirm()
	p.shows("#term-entitlements", "Set on this license")
	p.shows("#term-seats", "1", "From the key")
	p.click("#edit-terms")
	p.fill("#field-seats", "3")
	p.confirm()
	p.shows("#term-seats", "3", "Set on this license")
	p.fits()

	p.click("#seats button")
	p.shows("dialog", markup)
	p.confirm()
	p.shows("#seats", "0 of 3 in use")
	g.seatsExactly(3, lic.key)
	g.console(consoleToken, `{"action":"export"}`).says(",credits,seats\n", ",0,3\n")
}
