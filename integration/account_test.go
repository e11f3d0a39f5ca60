package integration

import (
	"encoding/json"
	"fmt"
	"html"
	"maps"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/util/smtptest"
)

const withAccountPage = ownKeys + "account_page /account\nquota 100 month\n"

// An accountVisitor is a browser at the account page. Its cookies go with it to other nodes.
type accountVisitor struct {
	g       *gateway
	cookies map[string]string
}

func (g *gateway) visitAccount() accountVisitor { return accountVisitor{g, map[string]string{}} }

func (v accountVisitor) at(g *gateway) accountVisitor { return accountVisitor{g, v.cookies} }

func (v accountVisitor) send(method, target, form string, headers ...string) *reply {
	r := v.g.request(method, target, "", strings.NewReader(form), append(headers, "Content-Type: application/x-www-form-urlencoded")...)
	for name, value := range v.cookies {
		r.AddCookie(&http.Cookie{Name: name, Value: value})
	}
	got := v.g.do(r)
	for _, c := range (&http.Response{Header: got.header}).Cookies() {
		v.cookies[c.Name] = c.Value
		if c.MaxAge < 0 {
			delete(v.cookies, c.Name)
		}
	}
	if _, body, isPage := strings.Cut(got.body, "<body"); isPage {
		body, _, _ = strings.Cut(body, "<script>")
		got.body = html.UnescapeString(body)
	}
	return got
}

func (v accountVisitor) get(query string, headers ...string) *reply {
	return v.send(http.MethodGet, "/account"+query, "", headers...)
}

func (v accountVisitor) post(form string, headers ...string) *reply {
	return v.send(http.MethodPost, "/account", form, headers...)
}

func (v accountVisitor) useLink(link string) *reply {
	return v.post("action=use_link&link=" + linkToken(link))
}

func (v accountVisitor) isOwner() bool { return strings.Contains(v.get("").body, `id="keys"`) }

func linkToken(link string) string {
	return must(url.Parse(strings.TrimSpace(link))).Query().Get("link")
}

func (g *gateway) accountLink(id string) string {
	g.t.Helper()
	var link customers.Link
	check(g.t, json.Unmarshal([]byte(vendor{g}.on(id, "link").is(200).body), &link))
	return link.URL
}

func (g *gateway) accountOwner(id string) accountVisitor {
	g.t.Helper()
	v := g.visitAccount()
	v.useLink(g.accountLink(id)).is(303)
	return v
}

// shown returns the text of the pre element with that id.
func (r *reply) shown(id string) string {
	r.t.Helper()
	found := regexp.MustCompile(`<pre id="` + id + `">(.*)</pre>`).FindStringSubmatch(r.body)
	if found == nil {
		r.t.Fatalf("%s: the page has no %s: %d %s", r.about, id, r.status, r.body)
	}
	return found[1]
}

func (r *reply) hides(texts ...string) *reply {
	r.t.Helper()
	for _, text := range texts {
		if strings.Contains(r.body, text) {
			r.t.Errorf("%s: got %s, want it not to say %q", r.about, r.body, text)
		}
	}
	return r
}

func TestAccountPageFromALink(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, setup{app: app, site: "log\nrewrite * /v2{uri}\nlicense {\n" + withAccountPage + "rate 50 1s\n}\nreverse_proxy UPSTREAM"})
		k := vendor{g}.create(`"email":"ada@example.com","name":"<Ada>","key_name":"production"`)
		vendor{g}.on(k.LicenseID, "credit", `"units":2500,"expires_at":"2099-01-02"`).is(200)
		for range 3 {
			g.get("/", k.Key).passes()
		}
		link := g.cli("license", "link", k.LicenseID[:8], "--expires", "2h", "--address", g.admin())
		equal(t, "the link's start", strings.HasPrefix(link, "http://"+g.address+"/account?link=1."), true)
		v := g.visitAccount()
		v.get("?link="+linkToken(link)).is(200).has("Referrer-Policy", "strict-origin").has("Cache-Control", "no-store")
		cookie := v.useLink(link).is(303).header.Get("Set-Cookie")
		equal(t, "the cookie's attributes", strings.HasSuffix(cookie, "; Path=/account; Max-Age=604800; HttpOnly; SameSite=Lax"), true)
		g.visitAccount().useLink(link).is(410)

		g.restart()
		g.visitAccount().useLink(link).is(410)
		v.get("").is(200).says("demo", "Active", "<Ada>", "3 of 100 units used", "50 requests per second", "2,500", "2 January 2099", "Busiest day: 3").
			hides("Manage billing", "Buy credits")
		form := "action=rotate_key&overlap=0&nonce=n&license_id=" + k.LicenseID + "&key_id=" + k.KeyID
		v.post(form, "Origin: https://other.example").is(403)
		g.get("/", k.Key).passes()
		rotated := v.post(form).is(200).shown("new-key")
		g.get("/", k.Key).denied(403, "LICENSE_REVOKED")
		equal(t, "the license of the new key", g.get("/", rotated).passes().Header.Get("X-License-Id"), k.LicenseID)
		g.visitAccount().get("", "Authorization: Bearer "+rotated).is(200).says("5 of 100").hides("ada@example.com", "production")
		equal(t, "units used, of which the page took none", vendor{g}.show(k.LicenseID).Used, 5)

		// The cookie is no key, and the upstream does not get it.
		session := v.cookies["tollgate_account"]
		v.send(http.MethodGet, "/account/x", "").denied(401, "MISSING_LICENSE")
		g.get("/", session).is(403)
		equal(t, "cookies at the upstream", g.get("/account/x", rotated, "Cookie: a=1; tollgate_account="+session).passes().Header.Get("Cookie"), "a=1")

		vendor{g}.on(k.LicenseID, "forget").is(200)
		equal(t, "the session outlasts forget", v.isOwner(), false)
		audit := g.cli("license", "audit", "--address", g.admin())
		for _, want := range []string{"link_create", "link_use", "account page", "key_add"} {
			equal(t, "the audit log has "+want, strings.Contains(audit, want), true)
		}
		equal(t, "the page is in the access log", g.log.has(`"uri":"/account"`), true)
		g.terminate()
		g.keepsSecret(linkToken(link), rotated, session)
	})
}

func TestAccountPageAcrossNodes(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	s := setup{app: onRedis(redis.URL, "", "").app, license: withAccountPage, upstream: newUpstream(t)}
	a, b := start(t, s), start(t, s)
	k := vendor{a}.create("")

	raced := a.accountLink(k.LicenseID)
	statuses := atOnce(10, func(i int) *reply { return []*gateway{a, b}[i%2].visitAccount().useLink(raced) })
	equal(t, "answers to one link", fmt.Sprint(statuses), "map[303:1 410:9]")

	v := b.visitAccount()
	v.useLink(a.accountLink(k.LicenseID)).is(303)
	form := "action=add_key&nonce=n&license_id=" + k.LicenseID
	key := v.at(a).post(form).shown("new-key")
	equal(t, "the key when another node gets the form again", v.at(b).post(form).shown("new-key"), key)
	equal(t, "keys", len(vendor{a}.show(k.LicenseID).Keys), 2)

	copied := accountVisitor{a, maps.Clone(v.cookies)}
	redis.Stop()
	v.post("action=sign_out").is(503).says("still signed in")
	v.get("").is(503).hides(k.LicenseID)
	redis.Restart()
	eventually(t, "the session works again", func() bool { return v.isOwner() && copied.isOwner() })
	v.post("action=sign_out").is(303)
	equal(t, "a copy of the cookie works on the other node", copied.isOwner(), false)

	redis.RestartEmpty()
	eventually(t, "links can be made again", func() bool { return vendor{a}.on(k.LicenseID, "link").status == 200 })
	a.visitAccount().useLink(raced).is(410)
	equal(t, "the session is back", copied.isOwner(), false)
	equal(t, "a new link works", a.accountOwner(k.LicenseID).isOwner(), true)
}

func TestAccountPageOfAnotherIssuer(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license_api /manage/* {\ntoken sixteen-characters\n}\n" +
		"license {\nKEYSAT\nfrom header X-Api-Key\nrequire pro\nquota 9 day\naccount_page /account {\nname \"Acme & Co\"\n}\n}\nreverse_proxy UPSTREAM"})
	lic := issue()
	g.visitAccount().get("").is(200).says("Acme & Co", "Ask support").hides("Email me")
	g.visitAccount().get("?checkout=cs_test_1").has("Location", "/account?notice=unknown")
	g.visitAccount().get("", "X-Api-Key: "+lic.key).is(200).says("0 of 9 units used")

	g.get("/", "", "X-Api-Key: "+lic.key).denied(403, "FEATURE_DISABLED") // which makes the license known
	var link customers.Link
	made := g.do(g.request(http.MethodPost, "/manage/v1/licenses/"+lic.id+"/links", "sixteen-characters", nil)).is(201)
	check(t, json.Unmarshal([]byte(made.body), &link))
	v := g.visitAccount()
	v.useLink(link.URL).is(303)
	v.get("").says(lic.id, "Revoke this key").hides("Add a key", "Replace this key")
	v.post("action=add_key&nonce=n&license_id=" + lic.id).is(409)
}

func TestAccountPageAmongOtherBlocks(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license {\n" + ownKeys + "public /account\n}\nhandle /account {\nlicense {\n" + withAccountPage + "}\n}\nhandle {\nreverse_proxy UPSTREAM\n}"})
	k := vendor{g}.create("")
	v := g.accountOwner(k.LicenseID)
	equal(t, "the cookie gets past the first block", v.isOwner(), true)
	equal(t, "cookies at the upstream", v.send(http.MethodGet, "/account/x", "", "Authorization: Bearer "+k.Key).passes().Header.Get("Cookie"), "")
}

func TestAccountPageCurlLineWorks(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip("this test needs curl: apt-get install curl")
	}
	g := start(t, setup{license: withAccountPage})
	k := vendor{g}.create("")
	for i, site := range []string{
		"license {\nBLOCK\n}", "license {\nBLOCK\nfrom header X-Api-Key\n}", "license {\nBLOCK\nfrom basic\n}", "license {\nBLOCK\nfrom cookie lic\n}",
		"license {\nBLOCK\nfrom subprotocol\nfrom query key\n}", "license {\nBLOCK\nrequire pro\nusage_endpoint /usage\n}",
		"@api path /account /v1/*\nlicense @api {\nBLOCK\n}",
	} {
		g.reload(setup{site: strings.Replace(site, "BLOCK", withAccountPage, 1) + "\nreverse_proxy UPSTREAM"})
		line := g.accountOwner(k.LicenseID).post(fmt.Sprint("action=add_key&license_id=", k.LicenseID, "&nonce=", i)).shown("curl")
		out, err := exec.CommandContext(t.Context(), "sh", "-c", line+" --noproxy '*' -sS --fail").CombinedOutput()
		if err != nil || !strings.Contains(string(out), k.LicenseID) {
			t.Errorf("%q: %s gives %v: %s", site, line, err, out)
		}
	}
}

func TestAccountPageAddress(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys})
	id := vendor{g}.create("").LicenseID
	g.fails("add `account_page /account`", "license", "link", id, "--address", g.admin())
	_, port, _ := strings.Cut(freeAddress(), ":")
	for _, c := range []struct{ site, block, url, warning string }{
		{"http://api.example:PORT", "/account", "http://api.example:PORT/account", ""},
		{"api.example:PORT", "/account", "https://api.example:PORT/account", ""},
		{":PORT", "/account", "http://127.0.0.1:PORT/account", ""},
		{"http://a.example:PORT, http://b.example:PORT", "/account", "", "its site has 2 host names"},
		{"http://*.example:PORT", "/account", "", "host name is a pattern"},
		{"http://*.example:PORT", "/account {\nurl https://example.com/api/\n}", "https://example.com/api/account", ""},
		{":PORT", "/account {\nurl https://example.com/account\n}", "https://example.com/account", ""},
	} {
		text := "{\nadmin " + g.admin() + "\nauto_https disable_redirects\nlocal_certs\nskip_install_trust\n}\n" + c.site + " {\nbind 127.0.0.1\nlicense {\n" + ownKeys + "account_page " + c.block + "\n}\n}\n"
		g.write("Caddyfile", strings.ReplaceAll(text, "PORT", port))
		g.cli("reload", "--force", "--config", "Caddyfile", "--address", g.admin())
		if c.url == "" {
			g.fails("add `url <address>`", "license", "link", id, "--address", g.admin())
			eventually(t, "the log says that "+c.warning, func() bool { return g.log.has(c.warning) })
			continue
		}
		address, _, _ := strings.Cut(g.accountLink(id), "?")
		equal(t, c.site, address, strings.ReplaceAll(c.url, "PORT", port))
	}
	g.reload(setup{site: "handle_path /api/* {\nlicense {\n" + withAccountPage + "}\n}"})
	eventually(t, "a page out of its block's reach is warned of", func() bool { return g.log.has("the account page is at /account, which its license block") })
}

func TestAccountPageMailsALinkToCustomersOnly(t *testing.T) {
	t.Parallel()
	mail := smtptest.Start(t, smtptest.Options{})
	g := start(t, setup{app: "smtp " + mail.URL + " {\nfrom billing@example.com\n}", license: withAccountPage})
	vendor{g}.create(`"email":"ada@example.com"`)
	v := g.visitAccount()
	v.post("action=mail_link&email=nobody").is(400)
	stranger, customer := v.post("action=mail_link&email=eve@example.com"), v.post("action=mail_link&email=+Ada@example.com+")
	stranger.header.Del("Date")
	customer.header.Del("Date")
	equal(t, "the answer for a customer", fmt.Sprint(customer.status, customer.header, customer.body), fmt.Sprint(stranger.status, stranger.header, stranger.body))
	v.useLink(mail.Wait("ada@example.com", "sign-in link").Links()[0]).is(303)
	equal(t, "mails", len(mail.Mails()), 1)

	statuses := atOnce(10, func(int) *reply { return g.visitAccount().post("action=mail_link&email=eve@example.com") })
	equal(t, "answers to one client", fmt.Sprint(statuses), "map[303:3 429:7]")
	v.post("action=mail_link&email=eve@example.com", "X-Forwarded-For: 192.0.2.7").is(303)
}
