package api

import (
	"fmt"
	"io"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
	"github.com/tollgate-gateway/tollgate/internal/util/openapitest"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
)

const allTerms = `"entitlements":["pro"],"expires_at":"30d","quota":"9 day overage 5","rate":"10 1s","budget":"20 month","concurrency":4,"seats":5,` +
	`"cycle_day":3,"email":"ann@example.com","name":"Ann","labels":{"a":"1","b":null}`

// bodies has one that succeeds for each route that takes one. KEY stands for a key.
var bodies = map[string]string{
	"POST /v1/licenses":                       `{"product":"demo","key_name":"first",` + allTerms + `}`,
	"POST /v1/search":                         `{"email":"ann@example.com","state":"active","expiring":"60d","used_over":0.5,"limit":1,"count":true}`,
	"PATCH /v1/licenses/{id}":                 `{"quota":null,"concurrency":"unlimited","labels":null}`,
	"POST /v1/licenses/{id}/suspend":          `{"message":"unpaid"}`,
	"POST /v1/licenses/{id}/keys":             `{"name":"second"}`,
	"POST /v1/licenses/{id}/credits":          `{"units":1000,"ref":"order 2","expires_at":"30d","meter":"default"}`,
	"POST /v1/licenses/{id}/credits/withdraw": `{"ref":"order 1"}`,
	"POST /v1/licenses/{id}/links":            `{"expires_at":"2h"}`,
	"POST /v1/keys/lookup":                    `{"key":"KEY"}`,
	"POST /v1/keys/revoke":                    `{"key":"KEY","after":"1d"}`,
	"POST /v1/keys/{key_id}/rotate":           `{"after":"7d"}`,
}

func (r route) name() string { return r.method + " " + r.path }

// stalled sends a request whose body never comes.
func (g *rig) stalled(line string) *reply {
	body, sender := io.Pipe()
	defer sender.Close()
	return g.serve(request(line, body), "", func(at time.Time) {
		time.AfterFunc(time.Until(at), func() { sender.CloseWithError(os.ErrDeadlineExceeded) })
	})
}

// use counts one request for a license.
func (g *rig) use(id string) {
	reservation := meter.Reservation{Request: meter.Request{Key: ledger.Key{License: id, Meter: "default"}, Cost: 1}}
	equal(g.t, "reserving", g.handle.Meter().Reserve(g.t.Context(), &reservation, time.Now()), nil)
	reservation.Commit(1)
	reservation.Close()
}

// everyReply asks a route in each way that could have an outcome of its own.
func everyReply(t *testing.T, d *openapitest.Document, r route) []*reply {
	g := newRig(t)
	k := g.create(bodies["POST /v1/licenses"], order)
	g.use(k.LicenseID)
	g.send("POST /v1/licenses/"+k.LicenseID+"/credits", `{"units":5,"ref":"order 1"}`).is(200)
	seat, _, err := g.handle.SeatTable().Take(t.Context(), k.LicenseID, seats.Terms{Limit: 5}, seats.User{IDs: []seats.ID{{1}}, Label: "Ann"})
	equal(t, "taking a seat", err, nil)
	known := strings.NewReplacer("{id}", k.LicenseID, "{seat_id}", seat, "{key_id}", k.KeyID, "KEY", k.Key).Replace
	unknown := strings.NewReplacer("{id}", "nobody", "{seat_id}", "none", "{key_id}", "key_"+strings.Repeat("0", 20), "KEY", "no-such-key").Replace
	line, body := known(r.name()), known(bodies[r.name()])
	if err := d.CheckRequest(r.name(), []byte(body)); (err == nil) != r.hasBody {
		t.Errorf("%s takes a body: %t, but the file says: %v", r.name(), r.hasBody, err)
	}
	busy := g.attemptFor("busy")
	must(busy.locks.TryLock(t.Context(), busy.lock, time.Hour))
	replies := []*reply{
		g.send(line, body, order+"x").is(r.status), g.send(line, body, order+"x").is(r.status),
		g.send(line, body, asReader), g.send(line, "{"), g.send(line, strings.Repeat(" ", maxBody+1)), g.stalled(line),
		g.send(unknown(r.name()), unknown(bodies[r.name()])),
		g.send(line, "", order), g.send(line, body, idempotencyHeader+": busy"),
	}
	for range bearer.Allowance + 1 {
		replies = append(replies, g.send(line, body, "Authorization: Bearer wrong"))
	}
	g.stop()
	return append(replies, g.send(line, body))
}

func TestOpenAPIIsTrue(t *testing.T) {
	d := must(openapitest.Parse(spec))
	for _, r := range routes {
		synctest.Test(t, func(t *testing.T) {
			for _, w := range everyReply(t, d, r) {
				if err := d.CheckReply(r.name(), w.ResponseRecorder); err != nil {
					t.Error(err)
				}
			}
		})
		equal(t, r.name()+": the query", fmt.Sprint(d.Parameters(r.name(), "query")), fmt.Sprint(slices.Sorted(slices.Values(r.params))))
		equal(t, r.name()+": an id is described", d.Parameters(r.name(), "path") != nil, strings.Contains(r.path, "{"))
		equal(t, r.name()+": the idempotency key is described", slices.Contains(d.Parameters(r.name(), "header"), idempotencyHeader), !r.readOnly)
		equal(t, r.name()+": it may be a GET", r.readOnly || r.method != "GET", true)
	}
	if unseen := d.Unseen(); unseen != nil {
		t.Errorf("described and never given: %q", unseen)
	}
}

// jsonFields includes those that a reply may leave out, which no example is sure to show.
func jsonFields(kind reflect.Type) (names []string) {
	for field := range kind.Fields() {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); field.Anonymous {
			names = append(names, jsonFields(field.Type)...)
		} else if name != "-" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func TestOpenAPIHasEveryField(t *testing.T) {
	d := must(openapitest.Parse(spec))
	for schema, kind := range map[string]reflect.Type{
		"Terms": reflect.TypeFor[customers.Terms](), "NewLicense": reflect.TypeFor[customers.NewLicense](), "Query": reflect.TypeFor[customers.Query](),
		"Suspension": reflect.TypeFor[suspension](), "KeyName": reflect.TypeFor[keyName](), "KeyText": reflect.TypeFor[keyText](),
		"KeyTextEnd": reflect.TypeFor[keyTextEnd](), "Overlap": reflect.TypeFor[overlap](),
		"NewKey": reflect.TypeFor[customers.NewKey](), "License": reflect.TypeFor[customers.License](), "Details": reflect.TypeFor[customers.Details](),
		"Limit": reflect.TypeFor[customers.Limit](), "Page": reflect.TypeFor[customers.Page](), "Key": reflect.TypeFor[customers.Key](),
		"EndedKey": reflect.TypeFor[customers.EndedKey](), "KeyList": reflect.TypeFor[keyList](),
		"Usage": reflect.TypeFor[usageReport](), "UsageLine": reflect.TypeFor[usage.Line](),
		"NewGrant": reflect.TypeFor[customers.GrantTerms](), "GrantRef": reflect.TypeFor[grantRef](), "Grant": reflect.TypeFor[customers.Grant](),
		"Credited": reflect.TypeFor[customers.Credited](), "Withdrawn": reflect.TypeFor[customers.Withdrawn](),
		"Statement": reflect.TypeFor[customers.Statement](), "Balance": reflect.TypeFor[customers.Balance](),
		"SeatList": reflect.TypeFor[customers.SeatList](), "Seat": reflect.TypeFor[seats.Seat](), "FreedSeat": reflect.TypeFor[customers.SeatRef](),
		"NewLink": reflect.TypeFor[linkTerms](), "Link": reflect.TypeFor[customers.Link](),
		"Release": reflect.TypeFor[releaseReport](), "ReleasedUnits": reflect.TypeFor[customers.ReleasedUnits](),
	} {
		equal(t, "the fields of "+schema+" in openapi.json", fmt.Sprint(d.Properties(schema)), fmt.Sprint(jsonFields(kind)))
	}
}

func TestEveryCodeAndRouteIsDocumented(t *testing.T) {
	var described []code
	for _, m := range regexp.MustCompile(`"([A-Z_]{5,})"`).FindAllSubmatch(spec, -1) {
		described = append(described, code(m[1]))
	}
	slices.Sort(described)
	equal(t, "the codes in openapi.json", fmt.Sprint(described), fmt.Sprint(slices.Sorted(maps.Keys(statuses))))

	page := string(must(os.ReadFile("../../../docs/api.md")))
	for c, status := range statuses {
		equal(t, "docs/api.md has "+string(c), strings.Contains(page, fmt.Sprintf("| %d | `%s` |", status, c)), true)
	}
	for _, r := range routes {
		equal(t, "docs/api.md has "+r.name(), strings.Contains(page, "| `"+r.name()+"` |"), true)
	}
}
