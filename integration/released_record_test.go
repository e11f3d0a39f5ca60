//go:build record

package integration

import (
	"archive/zip"
	"encoding/json"
	"flag"
	"io/fs"
	"net/http"
	"net/http/cookiejar"
	"net/http/httputil"
	"net/url"
	"os"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat/keysattest"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

var archiveName = flag.String("record.name", "", "the name of the new archive in testdata/released")

// TestRecord makes an archive for [TestReleasedDataOpensWhole].
func TestRecord(t *testing.T) {
	kg, ks, c, redis := keygentest.NewServer(t), keysattest.NewServer(t), startControlPlane(t), redistest.Start(t)
	serveIssuers(t, (&httputil.ReverseProxy{Rewrite: func(p *httputil.ProxyRequest) {
		switch path := p.In.URL.Path; {
		case path == "/heartbeat":
			p.SetURL(must(url.Parse(c.printed("url"))))
		case strings.HasPrefix(path, "/v1/accounts/"):
			p.SetURL(must(url.Parse(kg.URL)))
		default:
			p.SetURL(must(url.Parse(ks.URL)))
		}
		p.Out.Host = p.In.Host
	}}).ServeHTTP)

	s := newStory(kg, ks)
	alone, node := start(t, s.alone()), start(t, s.on(redis))
	for _, g := range []*gateway{alone, node} {
		s.happenOn(g, kg)
		time.Sleep(2 * time.Second) // for the journal, since reading the usage would empty it
		g.kill()
	}
	site := s.runSite(t, "")
	s.runSite(t, s.on(redis).app)
	for _, key := range must(redis.Client.Keys(t.Context(), "*").Result()) {
		s.Redis[key] = must(redis.Client.Dump(t.Context(), key).Bytes())
	}

	obeying := start(t, controlled(c))
	c.call("admin", "POST", "/revoke", `{"license_id":"`+s.IDs["revoked"]+`"}`).is(200)
	c.call("admin", "POST", "/kill", "").is(200)
	nodes{obeying}.comeToCode(s.Keys["used"], "LOCKDOWN")
	obeying.terminate()
	c.kill()
	s.ControlLog = "admin_token " + c.printed("admin_token") + "\ngateway_token " + c.printed("gateway_token") + "\npublic_key " + c.printed("public_key") + "\n"

	v := startVault(t)
	v.addKey("openai")
	v.front("budget 5 total").chat(s.Keys["used"], "gpt-test", "").is(200)
	s.Sponsor = v.sponsor
	v.settled()
	time.Sleep(2 * time.Second)
	v.kill()

	selling := s.sell(t)

	if t.Failed() || *archiveName == "" {
		t.Fatal("nothing was written; it takes -record.name, and no failure")
	}
	s.write(t, map[string]string{"gateway": alone.dataDir(), "controlled": obeying.dataDir(), "control": c.dir, "vault": v.dir, "selling": selling.dataDir(), "site": site.dataDir()})
}

func newStory(kg *keygentest.Server, ks *keysattest.Server) *story {
	const lasting = "offline_grace " + forever
	s := &story{Day: time.Now().UTC().Format(time.DateOnly), Keys: map[string]string{"token": mint()}, IDs: map[string]string{}, Redis: map[string][]byte{}}
	s.License = strings.NewReplacer(kg.URL, "http://"+issuersAddress, ks.URL, "http://"+issuersAddress).Replace(strings.Join([]string{
		strings.Replace(keysatBlock, "}", "webhook /keysat the-webhook-secret\n}", 1),
		ownKeys,
		keysatOnlineBlock(ks, lasting),
		keygenBlock(kg, lasting+"\nwebhook /hook\ntoken "+kg.Token),
		biscuitBlock("replay_cache " + forever),
		"require /pro pro\nquota 100000 total\nrate 1000 1s",
	}, "\n"))
	for _, name := range []string{"used", "revoked", "restored", "suspended by webhook", "upgraded here", "with a revoked key", "with credits"} {
		lic := issue()
		s.Keys[name], s.IDs[name] = lic.key, lic.id
	}
	for name, terms := range map[string]keygentest.License{
		"Keygen": {Entitlements: []string{"pro"}}, "Keygen, used up": {Uses: 4, MaxUses: new(5)}, "Keygen, with a hard notice": {},
	} {
		lic := kg.Add(terms)
		s.Keys[name], s.IDs[name] = lic.Key, lic.ID
	}
	upgraded := ks.Add(keysattest.License{MaxMachines: 2})
	ks.Update(upgraded.ID, func(l *keysattest.License) { l.Entitlements = []string{"pro"} })
	s.Keys["Keysat, upgraded"] = upgraded.Key
	s.Keys["registry"], s.IDs["registry"] = registry.NewKey([]byte("of a released archive")), "customer-1"
	return s
}

func (s *story) happenOn(g *gateway, kg *keygentest.Server) {
	g.cli("license", "revoke", s.IDs["revoked"], s.IDs["restored"])
	g.cli("license", "restore", s.IDs["restored"])
	v := vendor{g}
	v.create(`"license_id":"` + s.IDs["registry"] + `","key":"` + s.Keys["registry"] + `","entitlements":["pro"],"quota":"9 total","email":"billing@example.com"`)
	g.spend(2, s.Keys["registry"])
	v.set(s.IDs["upgraded here"], `"entitlements":["pro"]`)
	v.call("key_revoke", `"key":"`+s.Keys["with a revoked key"]+`"`).is(200)
	g.deliverKeysat("/keysat", "the-webhook-secret", keysatEvent("license.suspended", s.IDs["suspended by webhook"], time.Now())).is(204)
	for _, name := range []string{"Keygen", "Keygen, used up", "Keygen, with a hard notice"} {
		g.get("/", s.Keys[name]).passes()
	}
	kg.SetFault(keygentest.ServerError) // so that the notice finds no answer
	defer kg.SetFault(keygentest.Healthy)
	g.deliver(kg, kg.Event("license.suspended", s.IDs["Keygen, with a hard notice"])).is(204)
	g.get("/pro", s.Keys["Keysat, upgraded"], "X-License-Fingerprint: a").passes()
	(&workflow{token: s.Keys["token"], id: storyWorkflow}).send(g, http.MethodGet, "/once").passes()
	g.spend(7, s.Keys["used"])

	priced := s.IDs["with credits"]
	v.set(priced, `"quota":"1 total overage"`)
	g.spend(3, s.Keys["with credits"])
	v.set(priced, `"cycle_day":15`)
	g.credit(priced, 10_000, "--ref", "kept")
	g.credit(priced, 7, "--ref", "withdrawn")
	g.cli(g.manage("credit", priced, "--withdraw", "withdrawn")...)
	g.credit(priced, 2, "--ref", "expiring", "--expires", forever)
	g.spend(5, s.Keys["with credits"])
}

// runSite returns a gateway that has been killed. app is its global options.
func (s *story) runSite(t *testing.T, app string) *gateway {
	if s.Site == nil {
		lic := issue("seats=1")
		s.Site = &siteStory{Key: lic.key, ID: lic.id}
	}
	g, person := start(t, siteStorySetup(app)), must(cookiejar.New(nil))
	g.install(s.Site.Key).is(303)
	vendor{g}.set(s.Site.ID, `"seats":"2"`)
	if s.Site.Cookie == "" {
		cookieClient{g, &http.Client{Jar: person}}.open("/").passes()
		for _, c := range person.Cookies(must(url.Parse("http://" + g.address))) {
			s.Site.Cookie += c.String() + "; "
		}
		s.Site.Report = g.cli(g.manage("report")...)
	}
	g.newCookieClient().send(g.request(http.MethodGet, "/", "", nil, "Cookie: "+s.Site.Cookie)).passes()
	time.Sleep(2 * time.Second)
	g.kill()
	return g
}

// sell returns a gateway that has been killed.
func (s *story) sell(t *testing.T) seller {
	fake := sellerAccount(t, 0, false)
	fake.AddMeter(stripetest.Meter{EventName: "calls"})
	g := seller{start(t, salesSetup(fake)), fake}
	fake.AddEndpoint(g.endpoint())
	sub, k := g.subscribe(stripetest.Order{Price: "price_pro", Email: "billing@example.com"})
	disputed, held := g.subscribe(stripetest.Order{Price: "price_basic"})
	disputed.LastPayment().Dispute()
	fake.Checkout(stripetest.Order{Price: "price_pack", Customer: sub.Customer})
	fake.MustDeliver()
	g.spend(3, k.Key)
	eventually(t, "the units are counted", func() bool { return fake.Counted(sub.Customer, "calls") == 3 })
	g.comesToHaveWaiting(0)
	fake.Fail(stripetest.Down)
	g.spend(2, k.Key)
	g.comesToHaveWaiting(2)
	time.Sleep(2 * time.Second)
	g.kill()
	s.Sales = &salesStory{soldLicense{k.LicenseID, k.Key, sub.ID}, soldLicense{held.LicenseID, held.Key, disputed.ID}}
	return g
}

func (s *story) write(t *testing.T, dirs map[string]string) {
	file := must(os.OpenFile("testdata/released/"+*archiveName+".zip", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644))
	archive := zip.NewWriter(file)
	add := func(name string, data []byte) { must(must(archive.Create(name)).Write(data)) }
	add("story.json", must(json.MarshalIndent(s, "", "\t")))
	for name, dir := range dirs {
		check(t, fs.WalkDir(os.DirFS(dir), ".", func(file string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				add(path.Join(name, file), must(fs.ReadFile(os.DirFS(dir), file)))
			}
			return err
		}))
	}
	check(t, archive.Close())
	check(t, file.Close())
}
