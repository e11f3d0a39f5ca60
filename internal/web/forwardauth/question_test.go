package forwardauth

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
)

// FuzzRead holds that what is judged is what the proxy has described, in each dialect.
func FuzzRead(f *testing.F) {
	f.Add("GET", "a.example", "/a%2Fb?c=d")
	f.Add("GET", "a.example?/open", "//pro/a")
	f.Add("GET, POST", "a@b", "/pro#/../open")
	f.Add("POST", "[::1]:80", "http://a/b")
	f.Fuzz(func(t *testing.T, method, host, uri string) {
		for _, d := range Dialects {
			r := &http.Request{Method: method, Host: host, RequestURI: uri, Header: http.Header{}}
			if d != Envoy {
				m, h, u := d.fields()
				r = &http.Request{Method: http.MethodGet, RequestURI: "/ask", Header: http.Header{m: {method}, h: {host}, u: {uri}}}
			} else if strings.HasPrefix(uri, "http") { // which Go's server has parsed
				continue
			}
			o, err := d.Read(r, nil, "")
			if err != nil {
				continue
			}
			rawPath, query, _ := strings.Cut(uri, "?")
			path, _ := url.PathUnescape(rawPath)
			if o.Method != method || o.Host != host || o.URL.Path != path || o.URL.RawQuery != query || o.URL.Host != "" || strings.ContainsAny(host, "/?#@, ") {
				t.Errorf("%s: %q %q %q is read as %+v", d, method, host, uri, o)
			}
		}
	})
}

func TestClientIsTheLastAddress(t *testing.T) {
	for lines, want := range map[string]string{
		"":                              "0.0.0.0",
		"10.0.0.1, 192.0.2.1":           "192.0.2.1",
		"10.0.0.1\n::ffff:192.0.2.1":    "192.0.2.1",
		"10.0.0.1, unix:":               "0.0.0.0",
		"10.0.0.1\n10.0.0.2,fe80::1%e0": "fe80::1",
	} {
		if got := Client(&http.Request{Header: http.Header{"X-Forwarded-For": strings.Split(lines, "\n")}}).String(); got != want {
			t.Errorf("%q: got %s, want %s", lines, got, want)
		}
	}
}
