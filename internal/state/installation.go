package state

import (
	"context"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/installation"
)

// SiteTime is [installation.Installation.Time], by which a site license's expiry is judged.
func (h *Handle) SiteTime(now, signed time.Time) time.Time { return h.site.Time(now, signed) }

// NoteSiteLicense is [installation.Installation.NoteLicense].
func (h *Handle) NoteSiteLicense(id string, signed time.Time) { h.site.NoteLicense(id, signed) }

// NoteSeats keeps each day's peak of a license's seats.
func (h *Handle) NoteSeats(licenseID string, inUse int) { h.site.NoteSeats(licenseID, inUse) }

// ClockBehind returns how far the machine's clock is behind the remembered time. It is 0 for a
// few minutes, and on a gateway that has no use for that time.
func (h *Handle) ClockBehind() time.Duration {
	if !h.site.InUse() {
		return 0
	}
	return h.site.Behind()
}

// SiteReport returns the next signed report. Its error matches [installation.ErrNone] on a
// gateway that has never had a site license or counted seats.
func (h *Handle) SiteReport(ctx context.Context) ([]byte, error) {
	return h.site.Report(ctx, h.dailyUsage)
}

func (h *Handle) openInstallation() (err error) {
	backup, err := h.db.BackupTime()
	if err != nil {
		return err
	}
	h.site, err = installation.Open(h.jobs.ctx, installation.Config{
		Local: h.db.Local(installation.Collection), Shared: h.sharedInstallation, Sealer: func() *store.Sealer { return h.current.Load().siteSealer },
		StoreMade: h.storeMade(), Backup: backup, OnStep: h.logClockStep,
	})
	if err != nil {
		return fmt.Errorf("%s: %w", h.hub.dir, err)
	}
	return nil
}

// storeMade returns the zero time for a store from a release that did not note it.
func (h *Handle) storeMade() time.Time {
	const setting = "store made"
	if h.db.IsNew() { // a disk that refuses the write is reported by those that matter more
		_, _ = h.db.SwapSetting(setting, time.Now().UTC().Format(time.RFC3339))
	}
	text, _ := h.db.Setting(setting)
	made, _ := time.Parse(time.RFC3339, text)
	return made
}

func (h *Handle) keepInstallation() {
	h.jobs.every(time.Second, "saving the installation's time and seats", func() error {
		return h.site.Tick(context.WithoutCancel(h.jobs.ctx))
	})
	h.jobs.every(time.Hour, "copying usage for site reports", func() error {
		if !h.site.InUse() {
			return nil
		}
		return h.site.CopyUsage(h.jobs.ctx, h.dailyUsage)
	})
}

func (h *Handle) saveInstallation() {
	if err := h.site.Save(context.Background()); err != nil {
		h.jobs.log().Warn("the installation's latest time and seats are not in every store", zap.Error(err))
	}
}

func (h *Handle) sharedInstallation() store.Collection {
	if f := h.fleet(); f != nil {
		return f.backend.Collection(installation.Collection)
	}
	return nil
}

func (h *Handle) logClockStep(s installation.Step) {
	h.jobs.log().Warn("the time has stepped, which site reports will show",
		zap.String("kind", string(s.Kind)), zap.String("from", s.From.Format(time.RFC3339)), zap.String("to", s.To.Format(time.RFC3339)))
}

// dailyUsage is an [installation.UsageReader].
func (h *Handle) dailyUsage(ctx context.Context, licenseID string) (map[string]int64, error) {
	query, err := usage.Options{License: licenseID, By: "day", From: "1970-01-02"}.Parse()
	if err != nil {
		return nil, err
	}
	source, err := h.Usage(licenseID)
	if err != nil {
		return nil, err
	}
	used := map[string]int64{}
	_, err = source.Report(ctx, query, func(line usage.Line) error {
		used[line.Start.UTC().Format(time.DateOnly)] += line.Used
		return nil
	})
	return used, err
}
