package customers

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

var now = time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)

// patched returns the fields of a record that has a few terms, after patch.
func patched(patch string) (string, error) {
	r := &record.Record{ID: "lic", Created: now, Entitlements: &[]string{"basic"}, Quota: "5 day", Labels: map[string]string{"a": "1"}}
	terms, err := Decode[Terms]([]byte(patch))
	if err == nil {
		err = terms.apply(r, now)
	}
	if err == nil {
		err = r.Check()
	}
	text, _ := json.Marshal(r)
	return strings.TrimPrefix(string(text), `{"license_id":"lic","created_at":"2030-01-02T03:04:05Z"`), err
}

func TestTermsAreAMergePatch(t *testing.T) {
	for patch, want := range map[string]string{
		``: `,"entitlements":["basic"],"quota":"5 day","labels":{"a":"1"}}`,
		`{"entitlements":null,"quota":null,"labels":null}`:                               `}`,
		`{"entitlements":[],"quota":"9 month 2 day","labels":{"a":null,"b":""}}`:         `,"entitlements":[],"quota":"9 month, 2 day","labels":{"b":""}}`,
		`{"entitlements":["b","a","b"],"quota":null,"labels":{"b":"2"}}`:                 `,"entitlements":["b","a"],"labels":{"a":"1","b":"2"}}`,
		`{"entitlements":null,"quota":null,"labels":null,"expires_at":"never"}`:          `,"expires_at":"0001-01-01T00:00:00Z"}`,
		`{"entitlements":null,"quota":null,"labels":null,"expires_at":"1d"}`:             `,"expires_at":"2030-01-03T03:04:05Z"}`,
		`{"entitlements":null,"quota":null,"labels":null,"concurrency":4}`:               `,"concurrency":"4"}`,
		"\uFEFF" + `{"entitlements":null,"quota":null,"labels":null,"name":" Example "}`: `,"name":"Example"}`,
	} {
		if got, err := patched(patch); got != want || err != nil {
			t.Errorf("%s: got %s, %v; want %s", patch, got, err, want)
		}
	}
}

func TestOverageStaysWithItsQuota(t *testing.T) {
	for text, want := range map[string]string{
		"1000 month overage":                     "1000 month overage",
		"1000  month Overage 500":                "1000 month Overage 500",
		"1000 month overage unlimited":           "1000 month overage unlimited",
		"100 day 1000 month overage":             "100 day, 1000 month overage",
		"1000 month overage 500 100 day":         "1000 month overage 500, 100 day",
		"1000 month overage 5 100 day overage 1": "1000 month overage 5, 100 day overage 1",
		"1000 month overage, 100 day":            "1000 month overage, 100 day",
		"1000 per month overage 500":             "1000 per month overage 500",
	} {
		got, err := patched(`{"entitlements":null,"labels":null,"quota":"` + text + `"}`)
		if got != `,"quota":"`+want+`"}` || err != nil {
			t.Errorf("%s: got %s, %v; want %s", text, got, err, want)
		}
	}
}

func TestBadTermsNameTheirFieldAndQuoteNoKey(t *testing.T) {
	key := registry.NewKey([]byte("seed"))
	for patch, want := range map[string]string{
		`{"quota":""}`:                      "quota: it is empty",
		`{"quota":"9 month overage 1 day"}`: "its cap or another quota",
		`{"quota":"9/month overage 1/day"}`: "overage takes one number",
		`{"quota":"9 month overage KEY"}`:   "quota: ",
		`{"rate":"9 1s overage 1"}`:         "rate: want",
		`{"quota":5}`:                       "want text",
		`{"quota":"KEY"}`:                   "quota: ",
		`{"rate":"5 KEY"}`:                  "rate: ",
		`{"budget":"KEY month"}`:            "budget: ",
		`{"concurrency":"KEY"}`:             "concurrency: ",
		`{"seats":"KEY"}`:                   "seats: ",
		`{"seats":-1}`:                      "seats: ",
		`{"seats":10001}`:                   "from 0 to 10000",
		`{"seats":""}`:                      "seats: it is empty",
		`{"concurrency":-1}`:                "concurrency: ",
		`{"concurrency":1.5}`:               "whole number",
		"{\"name\":\"M\xfcller\"}":          "not UTF-8",
		`{"cycle_day":0}`:                   "cycle_day: ",
		`{"expires_at":"KEY"}`:              "expires_at: ",
		`{"email":"KEY"}`:                   "email: ",
		`{"entitlements":"KEY"}`:            "entitlements: want a list",
		`{"labels":{"KEY":1}}`:              "labels: want text",
		`{"plan":"pro"}`:                    `unknown field "plan"`,
		`{"KEY":1}`:                         "unknown field",
		`{"name":"a"} {"name":"KEY"} `:      "more after",
		`KEY`:                               "not a JSON object",
	} {
		_, err := patched(strings.ReplaceAll(patch, "KEY", key))
		if err == nil || StatusOf(err) != http.StatusBadRequest || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), key[:12]) {
			t.Errorf("%s: got %v, want a 400 that says %q", patch, err, want)
		}
	}
}

func TestImportedHashInEachEncoding(t *testing.T) {
	for _, l := range []NewLicense{
		{Key: "password"},
		{KeySHA256: "5E884898DA28047151D0E56F8DC6292773603D0D6AABBDD62A11EF721D1542D8"},
		{KeySHA256: "XohImNooBHFR0OVvjcYpJ3NgPQ1qq73WKhHvch0VQtg=", Key: "password"},
	} {
		if hash, err := l.ImportedHash(); hash != cache.Sum("password") || err != nil {
			t.Errorf("%+v: got %x, %v", l, hash, err)
		}
	}
	for want, l := range map[string]NewLicense{
		"8 to 4096 bytes": {Key: "short"},
		"white space":     {Key: "pass\u00a0word"},
		"needs no import": {Key: "LIC1-AAAA-BBBB"},
		"64 hex digits":   {KeySHA256: "5e884898"},
		"not the hash":    {KeySHA256: strings.Repeat("0", 64), Key: "password"},
	} {
		if _, err := l.ImportedHash(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want an error that says %q", l, err, want)
		}
	}
}
