package credential

import (
	"bufio"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/verify"
)

var everywhere = []Carrier{{Bearer, ""}, {Basic, ""}, {Header, "X-Api-Key"}, {Header, "X-License-Key"}, {Query, "key"}, {Cookie, "key"}}

func noOriginal() *url.URL { return nil }

// request has the query and the "Name: value" lines, each exactly as given.
func request(query, lines string) *http.Request {
	r := &http.Request{URL: &url.URL{Path: "/", RawQuery: query}, Header: http.Header{}}
	for line := range strings.SplitSeq(lines, "\n") {
		if name, value, ok := strings.Cut(line, ": "); ok {
			r.Header[name] = append(r.Header[name], value)
		}
	}
	return r
}

func basic(pair string) string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(pair))
}

func TestNew(t *testing.T) {
	for _, c := range []struct {
		in     Carrier
		name   string
		logged bool
	}{
		{Carrier{Bearer, ""}, "", false},
		{Carrier{Header, "x-api-key"}, "X-Api-Key", true},
		{Carrier{Header, "authorization"}, "Authorization", false},
		{Carrier{Query, "auth[key]"}, "auth[key]", true},
		{Carrier{Cookie, "my_key"}, "my_key", false},
	} {
		if got, err := New(c.in.Kind, c.in.Name); err != nil || got.Name != c.name || got.Logged() != c.logged {
			t.Errorf("%v: got %v, logged %t, %v", c.in, got, got.Logged(), err)
		}
	}
	for _, c := range []Carrier{{}, {"body", "key"}, {Basic, "key"}, {Query, ""}, {Cookie, "a b"},
		{Header, "X_Key"}, {Header, "X.Key"}, {Header, "host"}, {Header, "x-license-id"}} {
		if _, err := New(c.Kind, c.Name); err == nil {
			t.Errorf("%v is accepted", c)
		}
	}
}

var longest = strings.Repeat("k", verify.MaxKeySize)

var keyCases = []struct {
	name, query, header   string
	key                   string
	err                   error
	leftQuery, leftHeader string
}{
	{name: "none", query: "a=1&&b", header: "Cookie: a=1", leftQuery: "a=1&&b", leftHeader: "Cookie: a=1"},
	{name: "referer", header: "Referer: https://a.test/p?z=%7e&key=K&a#top\nReferer: /p?%6Bey=K", leftHeader: "Referer: https://a.test/p?z=%7e&a#top\nReferer: /p"},
	{name: "referer with another key", query: "key=K", header: "Referer: /p?key=OLD", key: "K", leftHeader: "Referer: /p"},
	{name: "referer with no key", header: "Referer: /p?\nReferer: /p?monkey=1", leftHeader: "Referer: /p?\nReferer: /p?monkey=1"},
	{name: "bearer", header: "Authorization: Bearer K", key: "K"},
	{name: "license scheme", header: "Authorization: lICENSE\t K ", key: "K"},
	{name: "scheme alone", header: "Authorization: Bearer"},
	{name: "other scheme", header: "Authorization: Digest x\nAuthorization: Bearer K", key: "K", leftHeader: "Authorization: Digest x"},
	{name: "password", header: basic("ann:K:1"), key: "K:1"},
	{name: "user name", header: basic("K:"), key: "K"},
	{name: "broken basic", header: "Authorization: Basic !"},
	{name: "header", header: "X-Api-Key: K", key: "K"},
	{name: "header under our prefix", header: "X-License-Key: K", key: "K"},
	{name: "query", query: "z=%7e+&key=a+b%2F%3D&keys=1", key: "a+b/=", leftQuery: "z=%7e+&keys=1"},
	{name: "escaped name", query: "%6bey=K", key: "K"},
	{name: "broken escape", query: "key=K%", key: "K%"},
	{name: "cookie", header: "Cookie: a=1; key=\"K%3D\"; b=2\nCookie: key=K=", key: "K=", leftHeader: "Cookie: a=1; b=2"},
	{name: "one key in several places", query: "key=K&key=", header: "X-Api-Key: K\nAuthorization: Bearer K", key: "K"},
	{name: "two in one place", query: "key=K&key=L", err: ErrTwoKeys},
	{name: "two in two places", query: "key=K", header: "Cookie: key=L", err: ErrTwoKeys},
	{name: "longest", header: "X-Api-Key: " + longest, key: longest},
	{name: "too long", header: "X-Api-Key: k" + longest, err: ErrTooLong},
}

func TestKey(t *testing.T) {
	for _, c := range keyCases {
		t.Run(c.name, func(t *testing.T) {
			r, left := request(c.query, c.header), request(c.leftQuery, c.leftHeader)
			original := *r.URL
			var taken Taken
			for block := range 2 {
				taken.Clean(r)
				key, err := taken.Key(r, func() *url.URL { return &original }, everywhere)
				if key != c.key || !errors.Is(err, c.err) {
					t.Errorf("block %d: got %.40q, %v; want %.40q, %v", block, key, err, c.key, c.err)
				}
			}
			if !reflect.DeepEqual(r, left) || original != *left.URL {
				t.Errorf("left %v, %v and the original %v; want %v, %v", r.URL, r.Header, &original, left.URL, left.Header)
			}
		})
	}
}

func TestKeyLooksOnlyWhereItIsTold(t *testing.T) {
	lines := basic("ann:pw") + "\nX-Api-Key: K\nCookie: key=K"
	r := request("key=K", lines)
	if key, err := new(Taken).Key(r, noOriginal, everywhere[:1]); key != "" || err != nil || !reflect.DeepEqual(r, request("key=K", lines)) {
		t.Errorf("got %q, %v and left %v, %v", key, err, r.URL, r.Header)
	}
}

func TestClean(t *testing.T) {
	for _, c := range []struct{ header, left, fingerprint string }{
		{"X-License-Id: a\nX_license_Plan: a\nx.LICENSE.new: a", "", ""},
		{"X-License: a\nX-Licensed-To: a", "X-License: a\nX-Licensed-To: a", ""},
		{"X-License-Fingerprint: m1", "", "m1"},
		{"Connection: keep-alive", "Connection: keep-alive", ""},
		{"Connection: x-license-id", "", ""},
		{"Connection: Upgrade,\tX_License_Id\nConnection: X-Other", "Connection: Upgrade, X-Other", ""},
	} {
		r := request("", c.header)
		var taken Taken
		taken.Clean(r)
		if !reflect.DeepEqual(r, request("", c.left)) || taken.Fingerprint != c.fingerprint {
			t.Errorf("%q: left %v and took the fingerprint %q", c.header, r.Header, taken.Fingerprint)
		}
		r.Header.Set("X-License-Id", "ours")
		if taken.Clean(r); r.Header.Get("X-License-Id") != "ours" {
			t.Errorf("%q: a second block removes the first one's header", c.header)
		}
	}
}

func TestCleanTrailers(t *testing.T) {
	r, err := http.ReadRequest(bufio.NewReader(strings.NewReader("POST / HTTP/1.1\r\nHost: a\r\n" +
		"Transfer-Encoding: chunked\r\nTrailer: X-License-Id, Checksum\r\n\r\n2\r\nhi\r\n0\r\n" +
		"X-License-Id: a\r\nX-License-Plan: a\r\nX-Api-Key: K\r\nAuthorization: Bearer K\r\nChecksum: 1\r\n\r\n")))
	if err != nil {
		t.Fatal(err)
	}
	CleanTrailers(r, everywhere)
	if len(r.Trailer) != 1 {
		t.Errorf("announces %v", r.Trailer)
	}
	body, err := io.ReadAll(r.Body)
	if string(body) != "hi" || err != nil || !reflect.DeepEqual(r.Trailer, http.Header{"Checksum": {"1"}}) {
		t.Errorf("got %q, %v and the trailers %v", body, err, r.Trailer)
	}
}

// FuzzKey checks that whatever a client sends, no key and none of our names stay.
func FuzzKey(f *testing.F) {
	for _, c := range keyCases {
		if len(c.header) < len(longest) {
			f.Add(c.query, c.header)
		}
	}
	f.Add("", "X_License_Id: a\nConnection: close, x-license-id")
	f.Fuzz(func(t *testing.T, query, header string) {
		r := request(query, header)
		var taken Taken
		taken.Clean(r)
		if key, err := taken.Key(r, noOriginal, everywhere); err != nil && key != "" {
			t.Fatalf("got both %q and %v", key, err)
		}
		_, _, hasBasic := r.BasicAuth()
		if hasBasic || r.URL.Query().Has("key") || len(r.CookiesNamed("key")) > 0 {
			t.Fatalf("net/http finds a key in %v, %v", r.URL, r.Header)
		}
		if key, err := new(Taken).Key(r, noOriginal, everywhere); key != "" || err != nil {
			t.Fatalf("a second look finds %q, %v", key, err)
		}
		var names []string
		for token := range strings.SplitSeq(strings.Join(r.Header["Connection"], ","), ",") {
			names = append(names, strings.TrimSpace(token))
		}
		for name := range r.Header {
			names = append(names, name)
		}
		for _, name := range names {
			if isOwn(name) {
				t.Fatalf("%q stays", name)
			}
		}
	})
}
