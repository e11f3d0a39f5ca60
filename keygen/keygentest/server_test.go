package keygentest_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const validateKey = "/v1/licenses/actions/validate-key"

type answer struct {
	*http.Response
	Data json.RawMessage
	Meta struct {
		Valid          bool
		Code, Constant string
		Nonce          int
		Scope          json.RawMessage
	}
	Links  struct{ Next string }
	Errors []struct{ Code string }
}

// send posts body, or with no body gets. headers are pairs of name and value.
func send(t *testing.T, srv *keygentest.Server, target, body string, headers ...string) (a answer) {
	t.Helper()
	method := http.MethodPost
	if body == "" {
		method = http.MethodGet
	}
	req, err := http.NewRequest(method, srv.URL+target, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	req.Header.Set("Keygen-Version", "1.8")
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := srv.RoundTrip(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	a.Response = resp
	if err := json.NewDecoder(a.Body).Decode(&a); err != nil {
		t.Fatal(err)
	}
	return a
}

func TestValidationCodes(t *testing.T) {
	type L = keygentest.License
	past := time.Now().Add(-time.Hour)
	for _, c := range []struct {
		lic         L
		scope, code string
		valid       bool
	}{
		{L{}, `{}`, "VALID", true},
		{L{Key: "k"}, `{"product":"p"}`, "NOT_FOUND", false},
		{L{Code: "BANNED", Suspended: true}, `{}`, "BANNED", false},
		{L{Code: "OVERDUE", Suspended: true}, `{}`, "SUSPENDED", false},
		{L{Expiry: past, Strategy: keygentest.RevokeAccess}, `{"product":"p"}`, "EXPIRED", false},
		{L{Expiry: past}, `{"product":"p"}`, "PRODUCT_SCOPE_MISMATCH", false},
		{L{Expiry: past}, `{"entitlements":["A"]}`, "ENTITLEMENTS_MISSING", false},
		{L{Expiry: past}, `{}`, "EXPIRED", false},
		{L{Expiry: past, Strategy: keygentest.MaintainAccess}, `{}`, "EXPIRED", true},
		{L{Expiry: past, Code: "TOO_MANY_CORES", AllowOverage: true}, `{}`, "TOO_MANY_CORES", true},
		{L{Code: "TOO_MANY_USERS"}, `{}`, "TOO_MANY_USERS", false},
		{L{RequireScopes: []string{"policy"}}, `{}`, "POLICY_SCOPE_REQUIRED", false},
		{L{Owner: "u"}, `{"user":null}`, "USER_SCOPE_MISMATCH", false},
		{L{}, `{"entitlements":[]}`, "ENTITLEMENTS_SCOPE_EMPTY", false},
		{L{}, `{"fingerprint":"f"}`, "NO_MACHINE", false},
		{L{Fingerprints: []string{"g"}}, `{"fingerprint":"f"}`, "FINGERPRINT_SCOPE_MISMATCH", false},
		{L{Fingerprints: []string{"g"}}, `{"fingerprints":["f","g"]}`, "VALID", true},
		{L{}, `{"components":["c"]}`, "FINGERPRINT_SCOPE_REQUIRED", false},
	} {
		srv := keygentest.NewInMemory(t)
		c.lic.Key = cmp.Or(c.lic.Key, "K")
		srv.Add(c.lic)
		a := send(t, srv, validateKey, `{"meta":{"key":"K","nonce":7,"scope":`+c.scope+`}}`)
		if m := a.Meta; a.StatusCode != http.StatusOK || m.Code != c.code || m.Valid != c.valid || m.Nonce != 7 || string(m.Scope) != c.scope {
			t.Errorf("%+v: got %d, %+v", c, a.StatusCode, m)
		}
	}
}

func TestErrorsAndTheirSignatures(t *testing.T) {
	srv := keygentest.NewInMemory(t)
	list := "/v1/licenses/" + srv.Add(keygentest.License{Key: "K", KeyAuth: true}).ID + "/entitlements"
	srv.Add(keygentest.License{Key: "NO-AUTH"})
	srv.Add(keygentest.License{Key: "OTHER", KeyAuth: true})
	const ask = `{"meta":{"key":"K"}}`
	for _, c := range []struct {
		target, body, auth string
		status             int
		code               string
		signed             bool
	}{
		{"/v1/accounts/" + srv.Account + validateKey[3:], ask, "", 200, "", true},
		{"/v1/accounts/nobody" + validateKey[3:], ask, "", 404, "NOT_FOUND", false},
		{"/v1/nothing", "", "", 404, "NOT_FOUND", false},
		{validateKey, `{`, "", 400, "JSON_INVALID", false},
		{validateKey, `{"meta":{"key":""}}`, "", 400, "", true},
		{validateKey, `{"meta":{"key":"K","nonce":"1"}}`, "", 400, "", true},
		{validateKey, `{"meta":{"key":"K","more":1}}`, "", 400, "", true},
		{validateKey, ask, "Bearer wrong", 401, "TOKEN_INVALID", true},
		{validateKey, ask, "Bearer " + srv.ProductToken("another"), 403, "", true},
		{list, "", "", 401, "TOKEN_MISSING", true},
		{list, "", "Bearer " + srv.ProductToken(srv.Product), 200, "", true},
		{list, "", "License K", 200, "", true},
		{list, "", "License OTHER", 403, "", true},
		{list, "", "License NO-AUTH", 403, "LICENSE_NOT_ALLOWED", true},
		{list + "?limit=101", "", "License K", 400, "", true},
	} {
		a := send(t, srv, c.target, c.body, "Authorization", c.auth)
		if a.StatusCode != c.status || c.status != 200 && a.Errors[0].Code != c.code || (a.Header.Get("Keygen-Signature") != "") != c.signed {
			t.Errorf("%+v: got %d, %v, %v", c, a.StatusCode, a.Errors, a.Header)
		}
	}
	if m := send(t, srv, validateKey, ask, "Keygen-Version", "").Meta; m.Code != "" || m.Constant != "VALID" {
		t.Errorf("with no version: got %+v", m)
	}
}

func TestPaging(t *testing.T) {
	srv := keygentest.NewInMemory(t)
	lic := srv.Add(keygentest.License{Entitlements: strings.Split("abcdefghijkl", "")})
	for query, want := range map[string]string{
		"":                             "[10]",
		"?limit=11":                    "[11]",
		"?page[size]=5&page[number]=1": "[5 5 2]",
		"?page[size]=6&page[cursor]=":  "[6 6]",
		"?page[size]=6&page[number]=9": "[0]",
	} {
		var sizes []int
		for next := "/v1/licenses/" + lic.ID + "/entitlements" + query; next != ""; {
			a := send(t, srv, next, "", "Authorization", "Bearer "+srv.Token)
			sizes, next = append(sizes, strings.Count(string(a.Data), `"code"`)), a.Links.Next
		}
		if fmt.Sprint(sizes) != want {
			t.Errorf("%q: got pages of %v, want %s", query, sizes, want)
		}
	}
}

func TestRateLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		srv := keygentest.NewInMemory(t)
		srv.SetRateLimit(1, time.Minute)
		ask := func(auth string) answer {
			return send(t, srv, validateKey, `{"meta":{"key":"K"}}`, "Authorization", auth)
		}
		ask("")
		<-time.After(20 * time.Second)
		if a := ask(""); a.StatusCode != http.StatusTooManyRequests || a.Header.Get("Retry-After") != "40" || a.Header.Get("Keygen-Signature") != "" {
			t.Errorf("got %d, %v", a.StatusCode, a.Header)
		}
		ask("Bearer " + srv.Token) // a bucket of its own
		<-time.After(40 * time.Second)
		ask("")
		if got, want := srv.Calls(), (keygentest.Calls{Total: 4, Validations: 3, Throttled: 1}); got != want || srv.Validations("K") != 3 {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}
