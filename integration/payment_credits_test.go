package integration

import "testing"

func TestTheClientSeesItsCredits(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, newPricingUpstream(t).site(app, metered+"quota 4 month\ncost 3 from X-Units\nrefund 404\nplan prepaid {\nquota 0 month\n}"))
		lic := issue()
		g.get("/?units=2", lic.key).paid("2", "", "")
		g.prints([]string{"credit", lic.id, "10", "--ref", "invoice-7", "--expires", "30d"})
		g.prints(g.explaining("/", lic.key), "10 left, 0 held; 10 expire at", "2 from the quota, 1 from credits")
		g.get("/?units=5", lic.key).paid("0", "7", "")
		g.get("/?units=5&status=404", lic.key).paid("0", "7", "")
		g.get("/?units=5", lic.key).paid("0", "2", "")
		g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED").paid("0", "2", "").says("the license's credits have 2 left, and this request costs 3")
		equal(t, "the figures", g.figures(lic.key, "used", "from_credit", "credits", "credits_held", "credits_expiring"), "12 8 2 0 2")

		prepaid := issue("prepaid")
		g.get("/", prepaid.key).denied(402, "USAGE_LIMIT_EXCEEDED").says("the license has no credits;")
		g.prints([]string{"credit", prepaid.id, "3"})
		g.get("/?units=9", prepaid.key).is(200).paid("0", "0", "6")
		g.get("/", prepaid.key).denied(402, "USAGE_LIMIT_EXCEEDED").has("Retry-After", "").says("the license has no credits left")
	})
}
