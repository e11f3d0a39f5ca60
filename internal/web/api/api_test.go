package api

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
)

func TestALicenseFromStartToEnd(t *testing.T) {
	g := newRig(t)
	k := g.create(`{"email":"ann@example.com","quota":"5 day","labels":{"a":"1","b":"2"}}`)
	at := " /v1/licenses/" + k.LicenseID
	d := g.send("PATCH"+at, `{"entitlements":["pro"],"quota":null,"labels":{"a":null,"c":"<3>"}}`).details()
	equal(t, "after the patch", fmt.Sprintln(d.Email, d.Entitlements, d.Labels, d.Limits[0].Limit), "ann@example.com [pro] map[b:2 c:<3>] 100\n")
	equal(t, "the message", g.send("POST"+at+"/suspend", `{"message":"unpaid"}`).details().Suspension.Message, "unpaid")
	equal(t, "resumed", g.send("POST"+at+"/resume", "").details().State, record.Active)
	equal(t, "revoked", g.send("POST"+at+"/revoke", "{}").details().State, record.Revoked)
	equal(t, "restored", g.send("POST"+at+"/restore", "").details().State, record.Active)
	equal(t, "forgotten", g.send("POST"+at+"/forget", "").details().Email, "")
}

func TestKeys(t *testing.T) {
	g := newRig(t)
	first := g.create(`{"key_name":"a"}`)
	keys := " /v1/licenses/" + first.LicenseID + "/keys"
	second, third := g.send("POST"+keys, `{"name":"b"}`).key(), g.send("POST"+keys, `{"name":"c"}`).key()
	fourth := g.send("POST /v1/keys/"+first.KeyID+"/rotate", `{"after":"7d"}`).key()
	g.send("DELETE /v1/keys/"+second.KeyID+"?after=1h", "").is(200)
	g.send("POST /v1/keys/revoke", `{"key":"`+third.Key+`\n"}`).is(200)

	listed := g.send("GET"+keys, "", asReader).is(200)
	var got []string
	for _, k := range decoded[keyList](listed).Keys {
		left := time.Duration(0)
		if k.EndsAt != nil {
			left = time.Until(*k.EndsAt).Round(time.Hour)
		}
		got = append(got, fmt.Sprint(k.Name, " ", k.State, " ", left.Hours()))
	}
	equal(t, "the keys", strings.Join(got, ", "), "a active 168, b active 1, c revoked 0, a active 0")
	equal(t, "a key's text is listed", strings.Contains(listed.Body.String(), fourth.Key), false)

	equal(t, "the key's license", g.send("POST /v1/keys/lookup", `{"key":"`+fourth.Key+`"}`, asReader).details().ID, first.LicenseID)
	g.send("POST /v1/keys/lookup", `{"key":"`+first.LicenseID+`"}`).fails(codeNotFound, "")
}

func TestListAndSearch(t *testing.T) {
	g := newRig(t)
	ann := g.create(`{"license_id":"ann","email":"Ann@example.com","expires_at":"10d"}`)
	g.create(`{"license_id":"joann","email":"joann@example.com","name":"ann@example.com"}`)
	g.create(`{"license_id":"off"}`)
	g.send("POST /v1/licenses/off/suspend", "").is(200)
	for query, want := range map[string]string{
		"": "off joann ann", "find=&state=&cursor=&limit=": "off joann ann", "find=ann%40": "joann ann", "state=suspended": "off",
		"expiring=30d": "ann", "plan=pro": "", "used_over=50": "", "used_over=0&limit=2": "off joann",
	} {
		equal(t, query, g.send("GET /v1/licenses?"+query, "", asReader).ids(), want)
	}
	page := decoded[customers.Page](g.send("GET /v1/licenses?limit=2&count=true", ""))
	equal(t, "the active ones", page.Totals[record.Active], 2)
	equal(t, "the next page", g.send("GET /v1/licenses?cursor="+*page.NextCursor, "").ids(), "ann")
	for body, want := range map[string]string{
		`{"email":"ann@EXAMPLE.com"}`: "ann", `{"email":"ann@example.co"}`: "", `{"find":"` + ann.Key + `"}`: "ann", `{"limit":1}`: "off",
	} {
		equal(t, body, g.send("POST /v1/search", body, asReader).ids(), want)
	}
}

// An order number can be the start of another customer's UUID.
func TestAnIDIsNeverShortForAnother(t *testing.T) {
	g := newRig(t)
	const id = "12345678-aaaa-4bbb-8ccc-dddddddddddd"
	g.create(`{"license_id":"` + id + `"}`)
	g.send("POST /v1/licenses/12345678/revoke", "").fails(codeNotFound, "")
	equal(t, "the other license", g.show(id).State, record.Active)
}

func TestPathsAndMethods(t *testing.T) {
	g := newRig(t)
	g.create(`{"license_id":"v1"}`)
	for _, prefix := range []string{"", "/manage", "/v1", "/api/v1/admin", "/v1/licenses/a"} {
		equal(t, "the list under "+prefix, g.send("GET "+prefix+"/v1/licenses", "").ids(), "v1")
		equal(t, "the license under "+prefix, g.send("GET "+prefix+"/v1/licenses/%76%31", "").details().ID, "v1")
	}
	for _, path := range []string{"/", "/v1", "/v1/licenses/", "/v2/licenses", "/xv1/licenses", "/v1/licenses//keys", "/v1/licenses/v1/credit", "/v1%2Flicenses"} {
		g.send("GET "+path, "").fails(codeUnknownRoute, "openapi.json")
	}
	for line, allow := range map[string]string{
		"PUT /v1/licenses": "GET, HEAD, POST", "DELETE /v1/licenses/v1": "GET, HEAD, PATCH", "GET /v1/licenses/v1/revoke": "POST",
		"HEAD /v1/licenses/v1/revoke": "POST", "DELETE /v1/keys/lookup": "POST", "GET /v1/keys/key_0": "DELETE", "POST /v1/openapi.json": "GET, HEAD",
	} {
		equal(t, line, g.send(line, "").fails(codeMethodNotAllowed, allow).Header().Get("Allow"), allow)
	}
	g.send("HEAD /v1/licenses", "").is(200)
}

func TestBadInputIsNamedAndChangesNothing(t *testing.T) {
	g := newRig(t)
	k := g.create("")
	fill := strings.NewReplacer("LIC", "/v1/licenses/"+k.LicenseID, "KEYID", k.KeyID, "KEY", k.Key).Replace
	before := g.send(fill("GET LIC"), "").Body.String()
	for _, c := range [][3]string{
		{"POST /v1/licenses", `{"emial":"a@example.com"}`, `unknown field "emial"`},
		{"POST /v1/licenses", `{"KEY":1}`, "unknown field"},
		{"POST /v1/licenses", `email=a@example.com`, "not a JSON object"},
		{"POST /v1/licenses", "{\"name\":\"Jos\xe9\"}", "not UTF-8"},
		{"POST /v1/licenses", `{"email":"KEY"}`, "email: "},
		{"POST /v1/licenses", `{"product":"other"}`, "only demo"},
		{"POST /v1/licenses", `{"labels":{"a":"` + strings.Repeat("x", record.MaxText+1) + `"}}`, "at most 500"},
		{"POST /v1/licenses?email=a", ``, "no query parameters"},
		{"PATCH LIC", `{}`, "nothing to change"},
		{"PATCH LIC", `{"license_id":"other","name":"x"}`, "unknown field"},
		{"POST LIC/suspend", `{"license_id":"other"}`, "unknown field"},
		{"POST LIC/revoke", `{"after":"7d"}`, "no body"},
		{"GET /v1/licenses/KEY", ``, "that is a license key"},
		{"GET /v1/licenses?KEY", ``, "takes find, state"},
		{"GET /v1/licenses?state=active&state=expired", ``, "only once"},
		{"GET /v1/licenses?find=%zz", ``, "malformed"},
		{"GET /v1/licenses?state=KEY", ``, "state: "},
		{"GET /v1/licenses?limit=0", ``, "1 to 1000"},
		{"GET /v1/licenses?limit=1001", ``, "1 to 1000"},
		{"GET /v1/licenses?used_over=NaN", ``, "used_over: "},
		{"GET /v1/licenses?used_over=80%25", ``, "used_over: "},
		{"GET /v1/licenses?count=maybe", ``, "count: "},
		{"GET /v1/licenses?cursor=!", ``, "cursor: "},
		{"POST /v1/search", `{"email":" "}`, "email: "},
		{"GET LIC/usage?month=KEY", ``, "month: "},
		{"DELETE /v1/keys/KEYID", `{"after":"7d"}`, "no body"},
		{"DELETE /v1/keys/KEYID?after=soon", ``, "after: "},
		{"DELETE /v1/keys/KEY", ``, "not a key's id"},
		{"POST /v1/keys/KEYID/rotate?after=7d", ``, "no query parameters"},
		{"POST /v1/keys/lookup", `{}`, "key: "},
		{"POST /v1/keys/revoke", `{"key":" "}`, "key: "},
	} {
		r := g.send(fill(c[0]), fill(c[1])).fails(codeBadRequest, c[2])
		equal(t, c[0]+" quotes the key", strings.Contains(r.Body.String(), k.Key[:12]), false)
	}
	equal(t, "the licenses", g.send("GET /v1/licenses", "").ids(), k.LicenseID)
	equal(t, "the license", g.send(fill("GET LIC"), "").Body.String(), before)
}

func TestWrongTokensAreSlowedDown(t *testing.T) {
	g := newRig(t)
	for range 2 * bearer.Allowance {
		g.send("GET /v1/chat", "", "Authorization: Bearer a-customers-key").fails(codeUnknownRoute, "matcher")
	}
	g.send("GET /v1/licenses", "", asReader).is(200)
	for range bearer.Allowance {
		g.send("GET /v1/licenses", "", "Authorization: Bearer wrong").fails(codeUnauthorized, "not the token")
	}
	equal(t, "Retry-After", g.send("GET /v1/licenses", "").fails(codeRateLimited, "wrong tokens").Header().Get("Retry-After"), "6")
	g.send("GET /v1/licenses", "", asReader).is(200)
	g.now = g.now.Add(6 * time.Second)
	g.send("GET /v1/licenses", "").is(200)
}

func TestTheReadDeadlineEndsWithTheBody(t *testing.T) {
	g := newRig(t)
	var deadlines []time.Time
	g.serve(request("POST /v1/licenses", strings.NewReader("{}")), "", func(at time.Time) { deadlines = append(deadlines, at) }).is(201)
	if len(deadlines) != 2 || deadlines[0].IsZero() || !deadlines[1].IsZero() {
		t.Errorf("got the deadlines %v, want one and then none", deadlines)
	}
}

func FuzzRequest(f *testing.F) {
	f.Add("/manage/v1/licenses/a%2Fb/keys", "find=a&limit=2&used_over=1e3", `{"b":[1,{"d":null}],"a":"\u0041"}`)
	f.Add("/v1/licenses/a/seats/b", "", "")
	f.Add("/v1/keys/lookup", "%", " null")
	f.Fuzz(func(t *testing.T, escaped, query, body string) {
		if path, id := findPath(escaped); strings.Contains(path, "{") != (id != (pathIDs{})) {
			t.Errorf("the path %q has the id %q", path, id)
		} else if plain, err := url.PathUnescape(escaped); err == nil && (!strings.Contains(plain, id.id) || !strings.Contains(plain, id.seatID)) {
			t.Errorf("the id %q is not in the path", id)
		}
		if params, err := readQuery(query, listParams); err == nil {
			if _, err := listQuery(params); err != nil && failureOf(err).Code != codeBadRequest {
				t.Error(err)
			}
		}
		if once := canonical([]byte(body)); canonical([]byte(once)) != once {
			t.Errorf("%q is not canonical", once)
		}
	})
}
