package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	usagereport "github.com/tollgate-gateway/tollgate/internal/billing/stripe/report"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

const (
	meterEvents  = "/v1/billing/meter_events"
	reportsUsage = "report usage units\nreport_interval 100ms"
)

// meteredAccount has the meters "units" and "extra".
func meteredAccount(t *testing.T) *stripetest.Server {
	fake := sellerAccount(t, 0, false)
	fake.AddMeter(stripetest.Meter{EventName: "units"})
	fake.AddMeter(stripetest.Meter{EventName: "extra", CustomerKey: "account", ValueKey: "amount"})
	return fake
}

func meteredSetup(fake *stripetest.Server, app, reports string) setup {
	return setup{app: app, license: ownKeys + fmt.Sprintf(
		"quota 10 month overage\nstripe {\nurl %s\napi_key %s\nwebhook /stripe %s\nprice price_basic\n%s\n}", fake.URL, fake.Key, stripetest.Secret, reports)}
}

// A payer is one subscriber of a gateway that reports.
type payer struct {
	seller
	customer, id, key string
}

func startPayer(t *testing.T, app, reports string) payer {
	t.Helper()
	fake := meteredAccount(t)
	s := seller{start(t, meteredSetup(fake, app, reports)), fake}
	fake.AddEndpoint(s.endpoint())
	return s.payer("")
}

// payer subscribes a customer, or a new one for "".
func (s seller) payer(customer string) payer {
	s.t.Helper()
	sub, k := s.subscribe(stripetest.Order{Price: "price_basic", Customer: customer})
	return payer{s, sub.Customer, k.LicenseID, k.Key}
}

func (g *gateway) stripeStatus() state.BillingStatus {
	g.t.Helper()
	var status state.Status
	check(g.t, json.Unmarshal([]byte(g.adminPage("/license/status")), &status))
	return status.Stripe[0]
}

// isCounted waits until Stripe has the units and nothing waits, and fails if Stripe then has more.
func (p payer) isCounted(event string, units int64) {
	p.t.Helper()
	eventually(p.t, fmt.Sprint("Stripe has counted ", units), func() bool {
		return p.stripe.Counted(p.customer, event) >= units && p.stripeStatus().Reports[0].Waiting == 0
	})
	equal(p.t, "counted as "+event, p.stripe.Counted(p.customer, event), units)
}

// compared runs `license stripe check`, and returns its lines and its exit status.
func (g *gateway) compared(args ...string) (lines []usagereport.Line, status int) {
	g.t.Helper()
	stdout, _, err := g.try(g.manage(append([]string{"stripe", "check", "--format", "json"}, args...)...)...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = exit.ExitCode()
	}
	if status < 2 {
		check(g.t, json.Unmarshal([]byte(stdout), &lines))
	}
	return lines, status
}

func (g *gateway) agreesWithStripe(units int64) {
	g.t.Helper()
	lines, status := g.compared()
	equal(g.t, "the check's status, and what was sent", fmt.Sprint(status, lines[0].Sent+lines[0].Unconfirmed), fmt.Sprint(0, units))
}

func TestUsageAndOverageReachStripeThroughFaults(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		p := startPayer(t, app, reportsUsage+"\nreport overage extra")
		p.cli(p.manage("credit", p.id, "5", "--ref", "gift")...)
		p.spend(4, vendor{p.gateway}.create("").Key)
		p.spend(18, p.key)
		p.isCounted("units", 13)
		p.isCounted("extra", 3)
		for i, fault := range []stripetest.Fault{stripetest.LostReply, stripetest.ErrorAfter, stripetest.ErrorBefore, stripetest.RateLimited} {
			p.stripe.FailNext(2, meterEvents, fault)
			p.spend(1, p.key)
			p.isCounted("units", int64(14+i))
			p.isCounted("extra", int64(4+i))
		}
		p.reload(meteredSetup(p.stripe, app, reportsUsage))
		p.spend(1, p.key)
		p.isCounted("units", 18)
		p.agreesWithStripe(18)
		p.keepsSecret(p.key)
	})
}

// endOutboxLeases moves the end of the minute for which a node that was killed while sending holds up a fleet.
func endOutboxLeases(t *testing.T, redis *redistest.Server) {
	const outboxes = "tollgate:items1:{outbox}"
	lease := regexp.MustCompile(`"leased_until":"[^"]*"`)
	for key, value := range must(redis.Client.HGetAll(t.Context(), outboxes).Result()) {
		if strings.HasSuffix(key, "/progress") && lease.MatchString(value) {
			check(t, redis.Client.HSet(t.Context(), outboxes, key, lease.ReplaceAllString(value, `"leased_until":"2020-01-01T00:00:00Z"`)).Err())
		}
	}
}

func TestReportedUsageOutlastsKills(t *testing.T) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		reportThroughKills(t, "", func() {})
	})
	t.Run("Redis", func(t *testing.T) {
		t.Parallel()
		redis := redistest.Start(t)
		reportThroughKills(t, onRedis(redis.URL, "", "").app, func() { endOutboxLeases(t, redis) })
	})
}

func reportThroughKills(t *testing.T, app string, afterKill func()) {
	p := startPayer(t, app, reportsUsage)
	crash := func() {
		p.kill()
		afterKill()
		p.run()
	}
	p.spend(1, p.key)
	p.isCounted("units", 1)
	for range 3 {
		p.spend(2, p.key)
		crash()
	}
	p.isCounted("units", 7)

	unanswered := p.stripe.Hold(meterEvents)
	p.spend(1, p.key)
	<-unanswered.Arrived
	p.spend(2, p.key)
	crash()
	unanswered.Release()
	p.isCounted("units", 10)
	p.agreesWithStripe(10)
}

func TestUsageFromBeforeReportIsNotBilled(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		p := startPayer(t, app, "")
		for round := range int64(2) {
			p.spend(5, p.key)
			p.reload(meteredSetup(p.stripe, app, reportsUsage))
			p.spend(2, p.key)
			p.isCounted("units", 2*round+2)
			p.reload(meteredSetup(p.stripe, app, ""))
		}
		_, status := p.compared()
		equal(t, "the check's status with no report", status, 2)
	})
}

func TestAFleetReportsEachUnitOnce(t *testing.T) {
	t.Parallel()
	redis, fake := redistest.Start(t), meteredAccount(t)
	f := startNodes(t, meteredSetup(fake, onRedis(redis.URL, "", "").app, reportsUsage))
	s := seller{f[0], fake}
	fake.AddEndpoint(s.endpoint())
	p := s.payer("")
	second := s.payer(p.customer)
	spendEverywhere := func(f nodes, n int) {
		var clients sync.WaitGroup
		for _, g := range f {
			clients.Go(func() { g.spend(n, p.key) })
			clients.Go(func() { g.spend(n, second.key) })
		}
		clients.Wait()
	}
	fake.FailNext(2, meterEvents, stripetest.LostReply)
	spendEverywhere(f, 100)
	p.isCounted("units", 600)
	f[1].agreesWithStripe(600)
	for _, r := range fake.Requests(meterEvents) {
		equal(t, "a call that overlapped another", r.Status == 429, false)
	}

	redis.RestartEmpty()
	eventually(t, "the nodes have put the usage back", func() bool {
		return f[0].log.has("LOST ITS DATA") && f[1].log.has("LOST ITS DATA") && f[2].log.has("LOST ITS DATA") && p.billed(p.id).Used == 300
	})
	spendEverywhere(f, 10)
	p.isCounted("units", 660)

	f[2].reload(meteredSetup(fake, onRedis(redis.URL, "", "").app, "report usage units\nreport_interval 1500ms"))
	last := s.payer("")
	f[2].spend(4, last.key)
	eventually(t, "Redis has the usage", func() bool { return last.billed(last.id).Used == 4 })
	f[2].kill()
	endOutboxLeases(t, redis)
	last.isCounted("units", 4)
	p.isCounted("units", 660)
}

// endReportLeases moves the end of the time for which the reporter of a node that was killed counts as alive.
func endReportLeases(t *testing.T, redis *redistest.Server) {
	const items = "tollgate:items1:{" + usagereport.Collection + "}"
	leases := regexp.MustCompile(`"nodes":\{[^}]*\}`)
	for key, value := range must(redis.Client.HGetAll(t.Context(), items).Result()) {
		check(t, redis.Client.HSet(t.Context(), items, key, leases.ReplaceAllString(value, `"nodes":{"dead":1}`)).Err())
	}
}

func TestANodeThatReplacesADeadOneReportsItsUsage(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	app := onRedis(redis.URL, "", "").app
	p := startPayer(t, app, "report usage units\nreport_interval 15m")
	replace := func(used int64, reports string) {
		eventually(t, "Redis has the usage", func() bool { return p.billed(p.id).Used == used })
		p.kill()
		endOutboxLeases(t, redis)
		endReportLeases(t, redis)
		p.gateway = start(t, meteredSetup(p.stripe, app, reports))
	}
	p.spend(5, p.key)
	replace(5, reportsUsage)
	p.isCounted("units", 5)

	replace(5, "")
	p.spend(3, p.key)
	eventually(t, "the removal is marked", func() bool {
		return strings.Contains(fmt.Sprint(redis.Client.HVals(t.Context(), "tollgate:items1:{stripe-usage}").Val()), `"removed":true`)
	})
	replace(8, reportsUsage)
	eventually(t, "the log has what is left out", func() bool { return p.log.has("some usage is not billed") })
	p.spend(1, p.key)
	p.isCounted("units", 6)
}

func TestUsageWaitsForANodeThatReadsNoReports(t *testing.T) {
	t.Parallel()
	redis, ctx := redistest.Start(t), t.Context()
	p := startPayer(t, onRedis(redis.URL, "", "").app, reportsUsage)
	const heartbeats = "tollgate:nodes:{fleet}"
	_, secretMAC, _ := strings.Cut(redis.Client.HVals(ctx, heartbeats).Val()[0], " ")
	both := redis.Client.TxPipeline()
	both.HSet(ctx, heartbeats, "older", fmt.Sprint(time.Now().Add(time.Hour).Unix(), " ", secretMAC))
	both.HSet(ctx, "tollgate:levels:{fleet}", "older", 1)
	must(both.Exec(ctx))
	eventually(t, "the node is seen", func() bool {
		return strings.Contains(p.cli(p.manage("status", "--format", "json")...), `"nodes": 2`)
	})
	p.spend(2, p.key)
	eventually(t, "the status says why", func() bool { return strings.Contains(p.stripeStatus().Reports[0].LastError, "older release") })
	equal(t, "the row has format 3", strings.HasPrefix(redis.Client.HGet(ctx, "tollgate:usage:{"+p.id+"}", "default").Val(), "\x03"), false)
	check(t, redis.Client.HDel(ctx, heartbeats, "older").Err())
	p.isCounted("units", 2)
}

func TestCustomersWhoseEventsFailHoldUpNoOther(t *testing.T) {
	t.Parallel()
	p := startPayer(t, "", reportsUsage)
	failing := map[string]payer{}
	for range 8 {
		other := p.payer("")
		failing[other.customer] = other
	}
	p.stripe.FailWith(func(r stripetest.Request) stripetest.Fault {
		if _, fails := failing[r.Form.Get("payload[stripe_customer_id]")]; fails {
			return stripetest.RateLimited
		}
		return stripetest.NoFault
	})
	for _, other := range failing {
		other.spend(1, other.key)
	}
	eventually(t, "all have failed", func() bool { return strings.HasPrefix(p.stripeStatus().Reports[0].LastError, "8 batches fail") })
	p.spend(3, p.key)
	eventually(t, "the ninth is counted", func() bool { return p.stripe.Counted(p.customer, "units") == 3 })
	equal(t, "the report is up", p.metric(`tollgate_stripe_report_up{event_name="units",product="demo"}`), 0)
}

func TestMovingToRedisReportsEachUnitOnce(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	p := startPayer(t, "secret of-the-fleet", reportsUsage)
	p.spend(5, p.key)
	p.isCounted("units", 5)
	p.moves(5, p.manage("migrate", "--redis", redis.URL)...)

	p.stripe.Fail(stripetest.ErrorBefore)
	p.spend(3, p.key)
	p.reload(meteredSetup(p.stripe, onRedis(redis.URL, "", "").app, reportsUsage))
	p.spend(2, p.key)
	p.moves(3, p.manage("migrate")...)
	p.stripe.Heal()
	p.isCounted("units", 10)
	p.restart()
	p.spend(1, p.key)
	p.isCounted("units", 11)
	p.agreesWithStripe(11)
	equal(t, "used", p.billed(p.id).Used, 11)
}

func TestStripeCheckFindsADifference(t *testing.T) {
	t.Parallel()
	p := startPayer(t, "", reportsUsage)
	thin := p.endpoint()
	thin.Thin = true
	p.stripe.AddEndpoint(thin)
	other := p.payer("")
	other.spend(1, other.key)
	p.spend(3, p.key)
	other.isCounted("units", 1)
	p.isCounted("units", 3)
	equal(t, "lines that agree", strings.Count(p.cli(p.manage("stripe", "check", "--from", "1h")...), "same"), 2)

	p.stripe.DiscardMeterEvents("meter_event_invalid_value")
	p.spend(2, p.key)
	eventually(t, "the units are sent", func() bool { return p.stripeStatus().Reports[0].Sent == 6 })
	lines, status := p.compared(p.id[:8])
	equal(t, "status, lines, sent, counted", fmt.Sprint(status, len(lines), lines[0].Sent, lines[0].Counted), "1 1 5 3")
	text, _, _ := p.try(p.manage("stripe", "check")...)
	equal(t, "the text says so", strings.Contains(text, "STRIPE LACKS 2"), true)
	_, status = p.compared(other.id)
	equal(t, "the status for the other customer", status, 0)
	lines, status = p.compared("--to", "1h")
	equal(t, "status and lines for an earlier time", fmt.Sprint(status, len(lines)), "0 0")
	p.stripe.MustDeliver()
	equal(t, "Stripe's error is in the status", strings.Contains(p.cli(p.manage("status")...), "for meter_event_invalid_value"), true)

	p.fails("--from: want a day", p.manage("stripe", "check", "--from", "soon")...)
	p.fails("kept for 45 days", p.manage("stripe", "check", "--from", "2020-01-01")...)
	p.fails("before the end", p.manage("stripe", "check", "--from", "1h", "--to", "2h")...)
	p.fails("no customer in Stripe", p.manage("stripe", "check", vendor{p.gateway}.create("").LicenseID)...)
	p.stripe.Fail(stripetest.ErrorBefore)
	_, status = p.compared()
	equal(t, "the status while Stripe fails", status, 2)
}

func TestStripesFailuresShowInStatusAndMetrics(t *testing.T) {
	t.Parallel()
	const reportUp, syncUp = `tollgate_stripe_report_up{event_name="later",product="demo"}`, `tollgate_stripe_sync_up{product="demo"}`
	p := startPayer(t, "", "report usage later\nreport_interval 100ms\nreconcile 1s")
	p.spend(3, p.key)
	eventually(t, "the usage waits", func() bool {
		return p.metric(`tollgate_stripe_report_waiting_units{event_name="later",product="demo"}`) == 3 && p.metric(reportUp) == 0
	})
	text := p.cli(p.manage("status")...)
	for _, want := range []string{"demo, test mode: in sync", "usage as later: FAILING; 3 units waiting since", "no active meter"} {
		equal(t, "the status says "+want, strings.Contains(text, want), true)
	}
	p.stripe.AddMeter(stripetest.Meter{EventName: "later"})
	p.isCounted("later", 3)
	equal(t, "reporting and syncing are up", p.metric(reportUp)+p.metric(syncUp), 2)

	p.stripe.Fail(stripetest.ErrorBefore)
	p.spend(1, p.key)
	eventually(t, "both are down", func() bool { return p.metric(reportUp)+p.metric(syncUp) == 0 })
	equal(t, "lines that fail", strings.Count(p.cli(p.manage("status")...), "FAILING"), 2)
}

func TestConsoleShowsStripesFailures(t *testing.T) {
	t.Parallel()
	tab, fake := newBrowser(t), meteredAccount(t)
	s := consoleWith(strings.TrimPrefix(meteredSetup(fake, "", "report usage absent\nreconcile 1s").license, ownKeys))
	g := start(t, s)
	eventually(t, "the meter is missed", func() bool {
		status := g.stripeStatus()
		return status.Reports[0].LastError != "" && !status.Reconciled.IsZero()
	})
	p := openConsole(tab, g)
	p.click("#nav-overview")
	p.shows("#health", "Stripe for demo (test mode)", "In sync", "Usage to Stripe's meter absent", "no active meter")
	fake.Fail(stripetest.ErrorBefore)
	eventually(t, "the comparison fails", func() bool { return g.stripeStatus().LastError != "" })
	p.refresh()
	p.shows("#health", "Stripe answered 500")
}
