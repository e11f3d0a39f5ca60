package integration

import (
	"testing"
)

func TestConsoleCreditsAndOverage(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		tab := newBrowser(t)
		s := consoleWith("quota 0 month")
		s.app = app
		g := start(t, s)
		v := vendor{g}
		k := v.create(`"name":"Example Freight"`)
		p := openConsole(tab, g)
		p.openLicense(k.LicenseID)
		p.shows("#standing", "Out of quota")
		p.shows("#credits", "None have been granted")

		p.click("#add-credits")
		p.fill("#field-units", "-5")
		p.click("#confirm")
		p.shows("#dialog-problem", "Units: a grant cannot be negative")
		p.fill("#field-units", "25")
		// The gateway makes the grant, and its answer is lost.
		p.eval(`(() => {
			const send = fetch;
			window.fetch = async (url, options) => {
				const response = await send(url, options);
				if (!options.body.includes('"credit"')) return response;
				window.fetch = send;
				throw new Error("lost");
			};
		})()`)
		p.click("#confirm")
		p.shows("#dialog-problem", "does not answer")
		p.confirm()
		p.shows("#toast", "not added again")
		p.shows("#credits-left", "25")
		p.shows("#state", "Active")

		const ref = `<b>invoice</b>_0123456789012345678901234567890123456789012345678901234567890123456789`
		p.click("#add-credits")
		p.fill("#field-units", "1_000")
		p.fill("#field-ref", ref)
		release := p.holdAnswers(`"credit"`)
		p.click("#confirm")
		p.click("#confirm")
		p.until("held.count > 0")
		release()
		p.shows("#toast", "1,000 credits added")
		equal(t, "grants", len(g.audited("--kind", "credit")), 2)
		g.get("/10", k.Key).passes()
		g.get("/10", k.Key).passes()
		p.refresh()
		p.shows("#credits", ref, "25 granted · 20 spent · 5 left", "1,025 granted · 20 spent · 1,005 left")
		p.fits()
		p.click(".grant button")
		p.shows("dialog", "1,000 credits left of "+ref)
		p.confirm()
		p.shows("#credits-totals", "1,025 granted · 20 spent · 1,000 withdrawn · 5 left")

		p.visit("#/customers")
		p.shows("#row-"+k.LicenseID, "Active", "20 used · 5 credits left", "80%")
		p.visit("#/overview")
		p.shows("#low", "Example Freight", "80% of 0 per month and credits")
		p.shows("#spent", "No active license")

		p.openLicense(k.LicenseID)
		p.click("#edit-terms")
		p.fill("#field-quota", "2 license_month overage 13 day")
		p.click("#confirm")
		p.shows("#dialog-problem", "Quota: the number after overage")
		p.fill("#field-quota", "2 license_month overage 13")
		p.fill("#field-cycle_day", "9")
		p.confirm()
		p.shows("#toast", "the current license month runs until")
		g.get("/10", k.Key).passes()
		p.refresh()
		p.shows("#standing", "In overage", "3 units so far")
		p.shows("#state", "Active")
		p.shows("#term-quota", "2 per license month with overage of up to 13")
		p.shows("#limits", "30 units used this month · 25 from credits · 3 as overage")
		p.shows("#usage", "30 units in 30 days · 25 from credits · 3 as overage")
		p.fits()
		p.visit("#/customers")
		p.shows("#row-"+k.LicenseID, "Active", "In overage")
		p.visit("#/overview")
		eventually(t, "the overview lists it in overage", func() bool {
			p.refresh()
			return p.eval(element("#overage a.customer")+" !== null") == "true"
		})
		p.shows("#overage", "3 past 2 per license month")
		p.shows("#spent", "No active license")
		p.fits()

		g.get("/10", k.Key).passes()
		g.get("/", k.Key).denied(402, "USAGE_LIMIT_EXCEEDED")
		p.openLicense(k.LicenseID)
		p.shows("#standing", "Out of quota", "and so is the overage of up to 13")
	})
}

func TestConsoleAsksForTheMeterOfAGrant(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	block := func(meter string) string {
		return "license /" + meter + " {\n" + ownKeys + "meter " + meter + "\nquota 0 month\n}\n"
	}
	g := start(t, setup{site: block("calls") + block("pages") + consoleSite})
	k := vendor{g}.create("")
	p := openConsole(tab, g)
	p.openLicense(k.LicenseID)
	p.click("#add-credits")
	p.fill("#field-units", "1")
	p.fill("#field-expires_at", "30d")
	p.choose("#field-meter", "pages")
	p.confirm()
	p.shows("#credits", "on meter pages", "expires in 30 days")
	g.get("/calls", k.Key).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.allows(1, "/pages", k.Key).denied(402, "USAGE_LIMIT_EXCEEDED")
}
