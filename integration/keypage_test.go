package integration

import (
	"net/http"
	"net/url"
	"regexp"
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
	equal(t, "page", g.get("/app/x", "", asBrowser, "Sec-Fetch-Site: none").is(401).body, "<p>Acme MISSING_LICENSE /app/key /app/x")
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

func (g *gateway) signedInCookie(key string) string {
	return "Cookie: lic=" + must(http.ParseSetCookie(g.postKey(key, "/").is(303).header.Get("Set-Cookie"))).Value
}

func TestKeyPageCachingIsForBrowsersOnly(t *testing.T) {
	t.Parallel()
	s := setup{license: inCookie + "from bearer", upstream: newOldApplication(t)}
	g, lic := start(t, s), issue()
	sealed, kept := g.signedInCookie(lic.key), "private, max-age=3600"
	g.get("/", "", sealed, asBrowser).is(200).has("Cache-Control", "no-store")
	g.get("/", "", "Cookie: lic="+lic.key, asBrowser).is(200).has("Cache-Control", "no-store")
	g.get("/", "", sealed).is(200).has("Cache-Control", kept).has("Vary", "Cookie")
	g.get("/", lic.key, asBrowser).is(200).has("Cache-Control", kept).has("Vary", "")
	g.get("/", "", "Cookie: lic="+lic.key).is(200).has("Cache-Control", kept).has("Vary", "")
	equal(t, "cookies for an API client", len(g.get("/deep/login", lic.key).header.Values("Set-Cookie")), 5)

	s.license += "\nshared_cache allow"
	g.reload(s)
	g.get("/", "", sealed, asBrowser).is(200).has("Cache-Control", "max-age=3600")
}

func TestKeyPageStatusLeavesNoTrace(t *testing.T) {
	t.Parallel()
	g, lic := start(t, setup{license: inCookie + "quota 1 total"}), issue()
	sealed := g.signedInCookie(lic.key)
	g.get("/.license/key", "", sealed).is(200).says("Active", "Never")
	g.get("/", "", sealed).passes()
	g.cli("license", "suspend", lic.id, "--message", "Call Ada", "--address", g.admin())
	g.get("/.license/key", "", sealed).is(200).says("Suspended", "Call Ada")
	if shown := g.cli("license", "show", lic.id, "--format", "json", "--address", g.admin()); strings.Contains(shown, "LICENSE_SUSPENDED") {
		t.Errorf("looking at the page counts as a denial: %s", shown)
	}
}

func TestKeyPageSignOutByScript(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: inCookie})
	cookies := g.signedInCookie(issue().key) + "; sid=1; other=tollgate~1.AAAA; __Host-s=1"
	got := g.do(g.request(http.MethodPost, "/.license/key", "", strings.NewReader("sign_out=1&return=/bye"),
		cookies, "Content-Type: application/x-www-form-urlencoded")).is(303).has("Location", "/bye")
	var deleted []string
	for _, line := range got.header.Values("Set-Cookie") {
		if c := must(http.ParseSetCookie(line)); c.MaxAge < 0 {
			deleted = append(deleted, c.Name)
		}
	}
	equal(t, "deleted cookies", strings.Join(deleted, " "), "lic sid __Host-s")
}

func TestKeyPageManifestIsNoWayIn(t *testing.T) {
	t.Parallel()
	const manifest = `{"name":"A","start_url":"/"`
	g := start(t, setup{site: "license {\n" + inCookie + "require /dist/* pro\nkey_page {\nhome /app/start\n}\n}\n" +
		"respond /app/assets/manifest.json `" + manifest + "}`\n" +
		"respond /app.webmanifest `" + manifest + `,"secret":1}` + "`\n" +
		"respond /static/manifest.json `" + `{"name":"Ada","description":"private"}` + "`\n" +
		"respond /build/manifest.json `" + manifest + "}` 404\n" +
		"handle /assets/* {\nrewrite /flood\nreverse_proxy UPSTREAM\n}\nreverse_proxy UPSTREAM"})
	equal(t, "manifest", g.get("/app.webmanifest?v=2", "").is(200).body, manifest+"}")
	g.get("/app/assets/manifest.json", "").is(200)
	g.get("/app.webmanifest", "", "Cookie: lic="+issue().key).is(200).says("secret")
	for _, target := range []string{"/static/manifest.json", "/build/manifest.json", "/assets/manifest.json", "/manifest.json"} {
		g.get(target, "", "Authorization: Basic YTpi", "X-Http-Method-Override: DELETE").denied(401, "MISSING_LICENSE").has("X-Private", "")
	}
	seen := g.upstream.last.Load().Header
	equal(t, "the client's headers at the upstream", seen.Get("Authorization")+seen.Get("X-Http-Method-Override"), "")

	calls := g.upstream.calls.Load()
	for _, target := range []string{"/users.json", "/index.php/manifest.json", "/manifest.json?delete=1", "/a;/manifest.json", "/projects/7/manifest.json", "/dist/manifest.json"} {
		g.get(target, "", "Sec-Fetch-Dest: manifest").denied(401, "MISSING_LICENSE")
	}
	g.do(g.request(http.MethodPost, "/manifest.json", "", nil)).denied(401, "MISSING_LICENSE")
	g.reload(setup{license: inCookie + "key_page {\nmanifest off\n}"})
	g.get("/manifest.json", "").denied(401, "MISSING_LICENSE")
	equal(t, "calls to the upstream", g.upstream.calls.Load(), calls)
}

func TestKeyPageTokenOfANeighborSignsNobodyOut(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: inCookie})
	action := func(r *reply) string { return regexp.MustCompile(`action="([^"]*)"`).FindStringSubmatch(r.body)[1] }
	stranger := g.get("/", "", "Accept: text/html").is(401)
	planted, _, _ := strings.Cut(stranger.header.Get("Set-Cookie"), ";")
	signOut := func(target, cookies string) *reply {
		r := g.postForm("sign_out", "1")
		r.URL.RawQuery = must(url.Parse(target)).RawQuery
		r.Header.Set("Origin", "null")
		r.Header.Set("Cookie", cookies)
		return g.do(r)
	}
	sealed, _, _ := strings.Cut(g.do(g.postForm("key", issue().key)).header.Get("Set-Cookie"), ";")
	for _, saved := range []string{sealed, "lic=" + issue().key} {
		cookies := planted + "; " + saved
		signOut(action(stranger), cookies).denied(403, "BAD_REQUEST")
		own := g.get("/.license/key", "", "Accept: text/html", "Cookie: "+cookies)
		equal(t, "the page's own post is refused", signOut(action(own), cookies).status >= 400, false)
	}
}

func TestKeyPageTakesAnImportedKeyAsItStands(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "registry {\nproduct app\n}\nfrom cookie lic"})
	keys := []string{"{3F2B8C1E-9A4D-4E6F-B7C8-0D1E2F3A4B5C}", "license:8f3a9c2e71b48f3a9c2e71b4", "<abcdefgh12345678>."}
	g.write("keys.csv", "key\n"+strings.Join(keys, "\n"))
	g.cli(g.manage("create", "--csv", "keys.csv", "--out", "made.csv")...)
	for _, key := range keys {
		g.postKey(" "+key+"\r\n", "/").is(303)
	}
}
