package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/gate/site"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

func statusCommand() *cobra.Command {
	var s server
	var f textOrJSON
	var ready bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Shows the running gateway's sources, issuers, cache, store and control plane",
		Long: `Shows each license block with its mode and sources, and the state of the
issuers, the cache, the store, Redis, the fleet's records, the control plane,
Stripe and the notifications. It reports what the gateway has seen so far, and
calls none of them. It does ask each vault about its sponsors. Trouble is in
capitals.

With --ready it fails whenever ready_endpoint would, so it can be a container's
health check.`,
		Example: `  tollgate license status
  tollgate license status --format json --config Caddyfile`,
		Args: cmdline.MaxArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := getJSON[admin.Status](&s, admin.StatusPath)
			if err != nil {
				return err
			}
			if ready && status.NotReady != "" {
				return errors.New("not ready: " + table.Printable(status.NotReady))
			}
			return printReport(cmd, f, status, writeStatus)
		},
	}
	cmd.Flags().BoolVar(&ready, "ready", false, "fail unless the gateway is ready for requests")
	f.addTo(cmd)
	s.addTo(cmd)
	return cmd
}

func writeStatus(out *labeledText, s admin.Status) {
	if s.NotReady != "" {
		out.add("gateway", "NOT READY: "+s.NotReady)
	}
	for _, b := range s.Blocks {
		out.add("block", fmt.Sprintf("%s, mode %s, meter %s", b.Where, b.Mode, b.Meter))
		if f := b.ForwardAuth; f != nil {
			out.add("  answers", string(f.Dialect))
		}
		for _, src := range b.Sources {
			text := src.Kind + ", offline"
			if src.Online {
				text = src.Kind + ", online"
			}
			if len(src.Products) > 0 {
				text += ", products: " + strings.Join(src.Products, ", ")
			}
			out.add("  source", text)
		}
		if b.SiteLicense != nil {
			out.add("  site license", b.SiteLicense.File+": "+siteState(b.SiteLicense))
		}
	}
	for _, issuer := range s.Issuers {
		out.add("issuer", issuer.Issuer+": "+issuerState(issuer))
	}
	out.add("cache", fmt.Sprintf("%s, %d hits, %d misses", humanize.IBytes(uint64(max(s.Cache.Bytes, 0))), s.Cache.Hits, s.Cache.Misses))
	out.add("store", s.Store.Dir+": "+upOrDown(s.Store.Up, s.Store.Error))
	if s.ClockBehindSeconds > 0 {
		out.add("clock", "BEHIND the latest time seen by "+spanText(s.ClockBehindSeconds)+
			"; site licenses are judged by that time. Set the clock right, or if it is right, install a newly issued key")
	}
	if r := s.Redis; r == nil {
		out.add("redis", "none")
	} else {
		out.add("redis", fmt.Sprintf("%s; nodes: %d, with another secret: %d", upOrDown(r.Up, r.Error), r.Nodes, r.MismatchedSecrets))
		out.add("records", recordsState(r))
	}
	if c := s.ControlPlane; c == nil {
		out.add("control plane", "none")
	} else {
		text := fmt.Sprintf("%s: %s, last answer %s", c.URL, c.State, timeOrNever(c.LastAnswer))
		if c.LastError != "" {
			text += ", last error: " + c.LastError
		}
		out.add("control plane", text)
	}
	for _, vault := range s.Vaults {
		writeVault(out, vault)
	}
	for _, block := range s.Stripe {
		out.add("stripe", fmt.Sprintf("%s, %s mode: %s", block.Product, block.Mode, billingState(block)))
		for _, r := range block.Reports {
			out.add("  report", fmt.Sprintf("%s as %s: %s", r.Measure, r.Event, reportState(r)))
		}
	}
	for _, outbox := range s.Outboxes {
		out.add("notify", outbox.Endpoint+": "+outboxState(outbox))
	}
	out.add("licenses", fmt.Sprintf("%d active, %d revoked", s.ActiveLicenses, s.RevokedLicenses))
	out.add("streams", fmt.Sprintf("%d open", s.OpenStreams))
}

func siteState(s *site.Status) string {
	text := s.State
	if s.Message != "" {
		text += ": " + s.Message
	} else if s.LicenseID != "" {
		if s.State != "active" {
			text = strings.ToUpper(text)
		}
		text += fmt.Sprintf(", license %s, expires %s", s.LicenseID, timeOrNever(s.Expires))
	}
	if !s.GraceEnds.IsZero() {
		text += ", served until " + timeOrNever(s.GraceEnds)
	}
	if s.FileError != "" {
		text += "; FILE NOT IN EFFECT: " + s.FileError
	}
	return text
}

func issuerState(s state.IssuerStatus) string {
	switch {
	case s.Down:
		return fmt.Sprintf("DOWN since %s, last answer %s: %s", timeOrNever(s.Since), timeOrNever(s.LastAnswer), s.LastError)
	case s.LastAnswer.IsZero():
		return "not asked yet"
	}
	return "up, last answer " + timeOrNever(s.LastAnswer)
}

func recordsState(r *state.RedisStatus) string {
	if r.Records == nil {
		return "none, since this gateway runs an earlier release"
	}
	var text string
	switch records := r.Records; {
	case records.Unreadable > 0:
		text = fmt.Sprintf("UNREADABLE: %d of them: %s", records.Unreadable, records.Error)
	case records.Error != "":
		text = "DOWN: " + records.Error
	case !records.Copied:
		text = "NOT COPIED YET from Redis"
	case !records.InSync || !r.Up:
		text = "NOT IN SYNC with Redis"
	default:
		text = "in sync"
	}
	text += fmt.Sprintf("; nodes without records: %d", r.Outdated)
	if r.Outdated > 0 || r.MismatchedSecrets > 0 {
		text += "; CHANGES ARE REFUSED until all nodes keep records and have one secret"
	}
	return text
}

func billingState(s state.BillingStatus) string {
	text := "in sync"
	switch {
	case s.LastError != "":
		text = "FAILING"
	case s.Reconciled.IsZero():
		text = "not compared yet"
	}
	text += fmt.Sprintf("; %d to try again, last compared %s, last event %s", s.Failing, timeOrNever(s.Reconciled), timeOrNever(s.LastEvent))
	if s.LastError != "" {
		text += ", last error: " + s.LastError
	}
	return text
}

func reportState(r state.ReportStatus) string {
	text := "up"
	switch {
	case r.LastError != "":
		text = "FAILING"
	case r.LastSent.IsZero():
		text = "nothing sent yet"
	}
	text += fmt.Sprintf("; %d units waiting", r.Waiting)
	if !r.Oldest.IsZero() {
		text += " since " + table.Time(r.Oldest)
	}
	if r.InDoubt > 0 {
		text += fmt.Sprintf(", %d IN DOUBT", r.InDoubt)
	}
	text += fmt.Sprintf(", %d sent, last delivery %s", r.Sent, timeOrNever(r.LastSent))
	if r.LastError != "" {
		text += ", last error: " + r.LastError
	}
	return text
}

func outboxState(o state.OutboxStatus) string {
	text := "up"
	switch {
	case o.Disabled:
		text = "DISABLED, as it answered 410 Gone"
	case o.LastError != "":
		text = "FAILING"
	case o.LastDelivery.IsZero():
		text = "nothing sent yet"
	}
	text += fmt.Sprintf("; %d of at most %d waiting", o.Waiting, o.Limit)
	if !o.Oldest.IsZero() {
		text += " since " + table.Time(o.Oldest)
	}
	text += fmt.Sprintf(", %d dropped, last delivery %s", o.Dropped, timeOrNever(o.LastDelivery))
	if o.LastError != "" {
		text += ", last error: " + o.LastError
	}
	return text
}

func upOrDown(up bool, cause string) string {
	if up {
		return "up"
	}
	return "DOWN: " + cause
}

func timeOrNever(t time.Time) string { return cmp.Or(table.Time(t), "never") }

// labeledText is lines of text, each with its label in a column.
type labeledText struct{ strings.Builder }

func (l *labeledText) add(label, text string) {
	fmt.Fprintf(l, "%-14s %s\n", label, table.Printable(text))
}

// textOrJSON is the --format of a result that is not a table.
type textOrJSON struct{ table.Format }

func (f *textOrJSON) addTo(cmd *cobra.Command) {
	f.Format = table.Text
	cmd.Flags().Var(f, "format", "text or json")
}

func (f *textOrJSON) Set(value string) error {
	if f.Format.Set(value) != nil || f.Format == table.CSV {
		return errors.New("choose text or json")
	}
	return nil
}

// printReport prints result as JSON, or as the text that write makes of it.
func printReport[Result any](cmd *cobra.Command, f textOrJSON, result Result, write func(*labeledText, Result)) error {
	if f.Format == table.JSON {
		return table.WriteJSON(cmd.OutOrStdout(), result)
	}
	var out labeledText
	write(&out, result)
	_, err := io.WriteString(cmd.OutOrStdout(), out.String())
	return err
}
