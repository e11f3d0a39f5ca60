package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const consolePlans = "quota 50 month\nrequire /pro pro\nplan pro {\nquota 500 month\n}"

func TestConsoleMakesEveryChange(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	g := start(t, consoleWith(consolePlans))
	p := openConsole(tab, g)

	p.shows("#no-customers", "No customers yet")
	p.click("#create-first")
	p.fill("#field-name", "Example Freight")
	p.fill("#field-email", "ops@example.com")
	p.fill("#field-expires_at", "soon")
	p.click("#confirm")
	p.shows("#dialog-problem", "Expires:")
	p.fill("#field-expires_at", "30d")
	release := p.holdAnswers(`"create"`)
	p.click("#confirm")
	p.click("#confirm")
	p.until("held.count > 0")
	p.do(chromedp.KeyEvent(kb.Escape), chromedp.KeyEvent(kb.Escape), chromedp.KeyEvent(kb.Escape))
	equal(t, "the form is open until its answer comes", p.eval(element("dialog[open]")+" !== null"), "true")
	release()
	p.shows("dialog", "The license is ready")
	// A script between the presses would count as a gesture, and let the page cancel each.
	p.do(chromedp.KeyEvent(kb.Escape), chromedp.KeyEvent(kb.Escape), chromedp.KeyEvent(kb.Escape))
	key := p.takeKey()
	g.console(consoleToken, `{"action":"list","count":true}`).says(`"active":1`)
	id := g.get("/", key).passes().Header.Get("X-License-Id")
	p.shows("#license-id", id)
	p.shows("#term-expires_at", "in 30 days", "Set on this license")
	p.shows("#term-quota", "50 per month", "default")

	// Someone else changes other fields while each form is open.
	p.click("#edit-terms")
	p.choose("#field-plan", "pro")
	p.fill("#field-expires_at", "")
	p.fill("#field-rate", "100 1s")
	g.consoleAct("set", id, `,"concurrency":7,"labels":{"old":"1","kept":"1"}`)
	p.refresh()
	p.shows("#term-concurrency", "7 at a time")
	equal(t, "the field in focus after a refresh", p.eval("document.activeElement.value"), "100 1s")
	p.confirm()
	p.shows("#terms", "500 per month\n\nFrom the plan", "100 per second", "7 at a time", "Never")
	g.get("/pro", key).passes()

	p.click("#edit-customer")
	p.fill("#field-name", "Example Cargo")
	p.click(".label-row:nth-child(2) button")
	p.click("#add-label")
	p.fill(".label-row:last-child input", "__proto__")
	p.fill(".label-row:last-child input + input", "text")
	g.consoleAct("set", id, `,"email":"new@example.com","labels":{"kept":"2"}`)
	p.confirm()
	g.consoleAct("license", id, "").says(`"email":"new@example.com","name":"Example Cargo","labels":{"__proto__":"text","kept":"2"}`)

	p.click("#suspend")
	p.fill("#field-message", "The invoice is overdue")
	p.confirm()
	p.shows("#standing", "Suspended", "The invoice is overdue")
	g.get("/", key).denied(403, "LICENSE_SUSPENDED").says("The invoice is overdue")
	p.click("#resume")
	p.shows("#state", "Active")

	p.click("#revoke")
	equal(t, "where the keyboard starts", p.eval("document.activeElement.id"), "cancel")
	p.click("#cancel")
	g.get("/", key).passes()
	p.click("#revoke")
	p.confirm()
	g.get("/", key).denied(403, "LICENSE_REVOKED")
	x, y := p.click("#restore")
	p.shows("#state", "Active")
	equal(t, "what has taken the button's place", p.eval(fmt.Sprintf("document.elementFromPoint(%v, %v).id", x, y)), "revoke")
	p.do(chromedp.MouseClickXY(x, y, chromedp.ClickCount(2)))
	equal(t, "the dialog after a double click", p.eval(element("dialog")), "null")
	firstID := g.get("/", key).passes().Header.Get("X-License-Key-Id")

	p.click("#add-key")
	p.fill("#field-name", "staging")
	p.confirm()
	second := p.takeKey()
	secondID := g.get("/", second).passes().Header.Get("X-License-Key-Id")
	p.click("#rotate-" + firstID)
	p.confirm()
	third := p.takeKey()
	p.shows("#"+firstID, "Ends in 7 days", "Last used")
	p.click("#revoke-" + secondID)
	p.choose("#field-after", "1d")
	p.confirm()
	p.shows("#"+secondID, "staging", "Ends in 24 hours")
	g.get("/", key).passes()
	p.click("#revoke-" + firstID)
	p.confirm()
	p.shows("#ended-keys", "1 revoked key")
	g.get("/", key).denied(403, "LICENSE_REVOKED")
	g.get("/", second).passes()
	g.get("/", third).passes()

	p.click("#forget")
	p.confirm()
	p.shows("#title", "Unnamed license")
	g.keepsSecret(key, second, third, "Example Cargo", "new@example.com")
}

func TestConsoleUndoesNothingUnseen(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	g := start(t, consoleWith(consolePlans))
	p := openConsole(tab, g)
	refused := func(reason string) {
		t.Helper()
		p.click("#confirm")
		p.shows("#dialog-problem", reason)
		p.do(chromedp.KeyEvent(kb.Escape))
		p.lacks("dialog")
	}

	byID := issue("export")
	g.consoleAct("set", byID.id, `,"quota":"5 month"`)
	p.openLicense(byID.id)
	p.click("#edit-terms")
	equal(t, "the plan is barred while the entitlements are unknown", p.eval(element("#field-plan")+".disabled"), "true")
	p.click("#cancel")

	// What a key says outlasts the search for it.
	lic := issue("export")
	p.click("#nav-customers")
	p.fill("#find", "Authorization: Bearer "+lic.key)
	p.click("#open-" + lic.id)
	p.click("#edit-terms")
	p.fill("#field-quota", "70 month")
	p.confirm()
	equal(t, "what the page says of the change", p.eval(element("#toast")+".textContent"), "Saved.")
	p.do(chromedp.Reload())
	p.shows("#term-entitlements", "export", "From the key")
	p.shows("#keys", "Never used")

	p.click("#edit-terms")
	p.choose("#field-plan", "pro")
	g.consoleAct("set", lic.id, `,"entitlements":["export","addon"]`)
	refused("The entitlements have changed")
	p.shows("#term-entitlements", "addon")
	p.click("#edit-terms")
	p.choose("#field-plan", "pro")
	p.confirm()
	p.shows("#term-entitlements", "addon", "export", "pro")

	p.click("#suspend")
	g.consoleAct("suspend", lic.id, `,"message":"First"`)
	refused("has been suspended")
	p.shows("#standing", "First")
	p.click("#edit-message")
	g.consoleAct("suspend", lic.id, `,"message":"Second"`)
	refused("The message has changed")
	p.shows("#standing", "Second")
	p.click("#edit-message")
	p.fill("#field-message", "Third")
	p.confirm()
	p.shows("#standing", "Third")
	p.click("#edit-message")
	g.consoleAct("resume", lic.id, "")
	refused("has been resumed")
	g.console(consoleToken, `{"action":"suspend","license_id":"`+lic.id+`","basis":{"suspension":{}}}`).is(409)
	g.get("/pro", lic.key).passes()

	// Another license's key tells nothing of this one.
	g.consoleAct("set", byID.id, `,"name":"Other","basis":{"find":"`+lic.key+`"}`).says(`"source":""`, `"keys":[]`)
	g.keepsSecret(lic.key)
}

func TestConsoleSaysWhatAnOutageHides(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	redis, s := redistest.Start(t), consoleSetup()
	s.app = onRedis(redis.URL, "", "").app
	g := start(t, s)
	made := g.consoleCreate(`"name":"Example Freight"`)
	p := openConsole(tab, g)
	p.shows("#row-"+made.LicenseID, "0 of 50")
	redis.Stop()
	p.refresh()
	p.shows("#row-"+made.LicenseID+" td:nth-child(5)", "Not known")
	p.shows("#row-"+made.LicenseID+" td:nth-child(6)", "Not known")
	p.openLicense(made.LicenseID)
	p.shows("#term-quota", "Not known")
	p.shows("#limits", "not known")
	p.shows("#keys", "Last use not known")
	p.shows("#denial", "Not known")
}

func TestConsoleShowsTheTrueState(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	kg, plane := keygentest.NewServer(t), startControlPlane(t)
	s := consoleWith(consolePlans + "\n" + keygenBlock(kg, "ttl 1s"))
	s.app = plane.option()
	g := start(t, s)
	p := openConsole(tab, g)

	suspended, deleted := kg.Add(keygentest.License{}), kg.Add(keygentest.License{})
	g.get("/", suspended.Key).passes()
	g.get("/", deleted.Key).passes()
	kg.Suspend(suspended.Key)
	kg.Delete(deleted.Key)

	expired := issueWith(issuerKey, keysat.Terms{ExpiresAt: time.Now().AddDate(0, 0, -3), Entitlements: []string{"pro"}})
	g.get("/", expired.key).denied(403, "LICENSE_EXPIRED")
	p.openLicense(expired.id)
	p.shows("#state", "Expired")
	p.shows("#standing", "Expired 3 days ago")
	p.shows("#term-entitlements", "pro", "From the key")
	p.shows("#denial", "LICENSE_EXPIRED")
	p.click("#edit-terms")
	p.fill("#field-expires_at", "30d")
	p.choose("#field-plan", "")
	p.confirm()
	p.shows("#state", "Active")
	g.get("/", expired.key).passes()
	g.get("/pro", expired.key).denied(403, "FEATURE_DISABLED")

	spent := issue()
	g.allows(5, "/10", spent.key).is(402)
	p.openLicense(spent.id)
	p.shows("#state", "Out of quota")
	p.shows("#limits", "50 of 50", "0 left")
	p.shows("#usage", "50 units in 30 days")
	p.shows("#denial", "USAGE_LIMIT_EXCEEDED")
	g.cli(g.manage("revoke", spent.id)...)
	p.shows("#standing", "Revoked", "Out of quota") // by the page's own timer

	for _, c := range []struct {
		license keygentest.License
		state   string
	}{{suspended, "Suspended"}, {deleted, "Revoked"}} {
		eventually(t, "the issuer's refusal has arrived", func() bool { return g.get("/", c.license.Key).status == 403 })
		p.openLicense(c.license.ID)
		p.shows("#standing", c.state+" at its issuer")
		p.shows("#state", c.state)
	}

	// A key that has made no request is found, and can be revoked alone.
	unseen := issue("pro")
	p.visit("#/licenses/" + unseen.id)
	p.shows("#unknown", "No license has this id")
	p.do(chromedp.KeyEvent("/"))
	p.fill("#find", "Bearer "+unseen.key)
	p.click("#open-" + unseen.id)
	p.shows("#terms", "500 per month")
	p.click("#keys .danger")
	p.confirm()
	g.get("/", unseen.key).denied(403, "LICENSE_REVOKED")

	plane.call("admin", "POST", "/kill", "").is(200)
	eventually(t, "the kill has arrived", func() bool { return g.get("/", expired.key).Error.Code == "LOCKDOWN" })
	p.refresh()
	p.shows("#alarm", "The kill switch is on")
	p.click("#alarm a")
	p.shows("#health", "Kill switch on")
	p.shows("#reasons", "The quota is used up")
	p.shows("#active-month", "4")
	p.fits()
}

func TestConsoleListAndAddresses(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	g := start(t, consoleWith(consolePlans))
	const markup = `<img src=x><b>bold</b>`
	low := g.consoleCreate(`"name":"` + markup + `","email":"low@example.com","expires_at":"3d"`)
	long := g.consoleCreate(`"name":"` + strings.Repeat("W", 255) + `","entitlements":["pro"],"labels":{"note":"` + strings.Repeat("W", 500) + `"}`)
	g.consoleAct("suspend", long.LicenseID, "")
	g.useEach(issueMany(58))
	for range 4 {
		g.get("/10", low.Key).passes()
	}
	p := openConsole(tab, g)
	p.shows("#range", "1–25 of 60")
	p.shows("#tab-suspended", "1")
	for _, page := range []string{"26–50", "51–60"} {
		p.click("#next")
		p.shows("#range", page)
	}
	p.shows("#row-"+low.LicenseID, markup, "low@example.com", "Active", "40 of 50 per month", "80%")
	p.fits()
	p.do(chromedp.Reload())
	p.shows("#range", "51–60")
	p.click("#open-" + long.LicenseID)
	p.shows("#state", "Suspended")
	p.fits()
	p.eval("history.back()")
	p.until(fmt.Sprintf("document.activeElement.id === %q", "open-"+long.LicenseID))
	p.click("#previous")
	p.shows("#range", "26–50")

	for _, c := range []struct{ filter, value, id string }{
		{"#filter-plan", "pro", long.LicenseID}, {"#filter-expiring", "7d", low.LicenseID}, {"#filter-used", "80", low.LicenseID},
	} {
		p.choose(c.filter, c.value)
		p.shows("#range", "1–1 of 1 license")
		p.until(element("#row-" + c.id))
		p.eval("history.back()")
		p.shows("#range", "of 60")
	}
	p.click("#tab-suspended")
	p.shows("#range", "of 1 license")
	p.eval(`HTMLAnchorElement.prototype.click = function () { window.saved = this.download; }`)
	p.eval(`URL.createObjectURL = (file) => (window.file = file, "")`)
	p.click("#export")
	p.until(`saved.endsWith(".csv")`)
	file := p.eval("file.text()")
	equal(t, "the export has the filtered list", strings.Count(file, "\n") == 2 && strings.Contains(file, long.LicenseID), true)
	p.click("#tab-all")

	// The answer to an earlier search comes last.
	release := p.holdAnswers("nobody")
	p.fill("#find", "nobody")
	p.until("held.count > 0")
	p.fill("#find", "low@example.com")
	p.shows("#range", "of 1 license")
	release()
	equal(t, "the answer to the earlier search", p.eval(element("#no-match")), "null")
	equal(t, "the history has the search", strings.Contains(p.eval("location.href + JSON.stringify(history.state)"), "example.com"), false)

	p.eval(element("#open-"+low.LicenseID) + ".focus()")
	p.do(chromedp.KeyEvent("\r"))
	p.shows("#title", markup)
	p.click("#back")
	p.until(element("#find") + `.value === "low@example.com"`)
	p.click("#nav-overview")
	p.shows("#low", markup, "80% of 50 per month")
	p.shows("#allowed", "62")
	p.fits()
}

func TestConsoleSignIn(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	g := start(t, consoleWith("public /app"))
	made := g.consoleCreate(`"name":"Example Freight"`)
	p := openConsole(tab, g)
	for _, entry := range must(chromedp.Run(tab, chromedp.NavigationEntries())).Entries {
		equal(t, "the tab's history has the token", strings.Contains(entry.URL, consoleToken), false)
	}
	p.openLicense(made.LicenseID)
	link := p.eval("location.href")
	p.do(chromedp.Reload())
	p.shows("#title", "Example Freight")

	// An application on the same origin, in the same tab.
	p.do(chromedp.Navigate("http://" + g.address + "/app"))
	equal(t, "what the application can read", p.eval(`document.cookie + localStorage.length + sessionStorage.length + history.state + navigation.entries().map((e) => e.getState() ?? "").join("")`), "00null")
	equal(t, "the answer to its call", p.eval(`fetch("/ops/console", {method: "POST", body: '{"action":"list"}'}).then((r) => r.status)`), "401")
	p.eval("history.back()")
	p.shows("#title", "Example Freight")

	otherTab, closeTab := chromedp.NewContext(tab)
	t.Cleanup(closeTab)
	check(t, chromedp.Do(otherTab))
	other := newConsolePage(otherTab, g)
	other.do(chromedp.Navigate(link))
	other.fill("#token", "wrong")
	other.click("#sign-in button")
	other.shows("#sign-in-problem", "not the token")
	other.fill("#token", consoleToken)
	other.click("#sign-in button")
	other.shows("#title", "Example Freight")
	p.do(chromedp.Reload())
	p.shows("#title", "Example Freight")

	other.click("#sign-out")
	other.shows("#sign-in", "Console token")
	equal(t, "the page still has the customer", strings.Contains(other.eval("document.body.textContent"), "Example Freight"), false)
	p.eval("history.back()")
	p.shows("#sign-in-problem", "The session has ended")
}

// Each of these takes a fleet or an endpoint in trouble, so the page is given the status that they would cause.
func TestConsoleHealth(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	p := openConsole(tab, start(t, consoleSetup()))
	p.eval(`(() => {
		const send = fetch;
		window.fetch = async (...request) => {
			const body = await (await send(...request)).json();
			return Response.json({...body, status: {...body.status, ...window.trouble}});
		};
	})()`)
	p.click("#nav-overview")
	p.shows("#health", "Usage store")
	for text, status := range consoleTroubles {
		status.Issuers = []state.IssuerStatus{}
		p.eval("window.trouble = " + string(must(json.Marshal(status))))
		p.refresh()
		p.shows("#health", text)
	}
}

var consoleTroubles = map[string]state.Status{
	"Lockdown":        {ControlPlane: &control.Status{State: control.Lockdown}},
	"3 unreadable":    {Redis: &state.RedisStatus{Records: &record.Status{Unreadable: 3}}},
	"Not copied yet":  {Redis: &state.RedisStatus{Records: &record.Status{}}},
	"Not in sync":     {Redis: &state.RedisStatus{Records: &record.Status{Copied: true}}},
	"Without records": {Redis: &state.RedisStatus{Outdated: 1}},
	"Another secret":  {Redis: &state.RedisStatus{MismatchedSecrets: 1}},
	"status 500":      {Outboxes: []state.OutboxStatus{{Waiting: 2, Limit: 10, LastError: "status 500"}}},
	"Disabled":        {Outboxes: []state.OutboxStatus{{Limit: 10, Disabled: true}}},
}
