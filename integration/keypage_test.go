package integration

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
)

const asBrowser = "Accept: text/html,application/xhtml+xml"

func (g *gateway) postKey(key, back string, headers ...string) *reply {
	form := strings.NewReader(url.Values{"key": {key}, "return": {back}}.Encode())
	headers = append(headers, asBrowser, "Content-Type: application/x-www-form-urlencoded")
	return g.do(g.request(http.MethodPost, "/.license/key", "", form, headers...))
}

func TestKeyPageCookie(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\nfrom cookie lic\nquota 3 total\nrequire /pro pro"})
	lic := issue()
	g.get("/", "").denied(401, "MISSING_LICENSE")
	g.get("/", "", asBrowser, "Sec-Fetch-Mode: cors").denied(401, "MISSING_LICENSE")
	g.get("/", "", asBrowser).is(401).has("Cache-Control", "no-store").says("<textarea")

	g.postKey(lic.key, "/", "Sec-Fetch-Site: cross-site").is(403).has("Set-Cookie", "").says("another site")
	g.postKey(lic.key, "/", "Origin: http://other.example").is(403).has("Set-Cookie", "")
	g.postKey(" \n", "/").is(401).says("empty")
	g.postKey(lic.key[:50], "/").is(403).has("Set-Cookie", "").says("not accepted")
	g.postKey(strings.Repeat("A", 3100), "/").is(400).says("too long")
	g.postKey(strings.Repeat("A", 70_000), "/").is(400).says("64 KiB")
	g.postKey(lic.key, "//other.example/").is(303).has("Location", "/")

	signIn := func(headers ...string) *http.Cookie {
		return must(http.ParseSetCookie(g.postKey(lic.key, "/x?a=1", headers...).is(303).has("Location", "/x?a=1").header.Get("Set-Cookie")))
	}
	equal(t, "Secure over HTTPS", signIn("X-Forwarded-Proto: https").Secure, true)
	c := signIn()
	if !c.HttpOnly || c.Secure || c.SameSite != http.SameSiteLaxMode || c.MaxAge != 30*86400 || strings.Contains(c.Value, lic.key) {
		t.Errorf("got the cookie %s", c)
	}
	sealed := "Cookie: a=1; lic=" + c.Value + "; b=2"
	g.restart()
	got := g.get("/", "own-token", sealed).passes()
	equal(t, "the application's cookies", got.Header.Get("Cookie"), "a=1; b=2")
	equal(t, "the application's token", got.Header.Get("Authorization"), "Bearer own-token")
	g.prints(g.explaining("/", "-H", sealed), "decision       allowed")
	g.prints(g.explaining("/.license/key"), "decided by     key_page")
	g.get("/pro", "", sealed, asBrowser).is(403).says("does not include", "Sign out")
	g.get("/", "", "Cookie: lic="+lic.key, asBrowser).passes()
	g.get("/", "", sealed).passes() // the third unit, so signing in took none
	g.get("/", "", sealed, asBrowser).is(402).says("reached its limit")
	g.get("/", "", "Cookie: lic="+c.Value[:40], asBrowser).is(401).says("cannot be read")
}

func TestKeyPageOptions(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{site: "handle_path /app/* {\nlicense {\nKEYSAT\nfrom cookie lic\nkey_page {\ntemplate page.html\npath /app/key\n}\n}\nreverse_proxy UPSTREAM\n}"})
	g.write("page.html", "\ufeff<p>Acme {{.Code}} {{.Action}} {{.Return}}")
	g.run()
	equal(t, "page", g.get("/app/x", "", asBrowser).is(401).body, "<p>Acme MISSING_LICENSE /app/key /app/x")
	g.get("/app/key", "").is(200).says("Acme")

	g.reload(setup{license: "KEYSAT\nfrom cookie lic\nkey_page off"})
	g.get("/", "", asBrowser).denied(401, "MISSING_LICENSE")
	g.postKey(issue().key, "/").denied(401, "MISSING_LICENSE")

	g.reload(setup{license: "KEYSAT\nfrom cookie lic\nmode observe"})
	g.get("/", "", asBrowser).passes()
	calls := g.upstream.calls.Load()
	g.postKey(issue().key, "/").is(303)
	equal(t, "posted keys that reached the upstream", g.upstream.calls.Load(), calls)
}
