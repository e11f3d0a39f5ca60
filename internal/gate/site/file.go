// Package site keeps a block's site license: it follows the file, installs a new
// license in it, and passes that on to a fleet. Start from [Open].
package site

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keytext"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Config names a site license.
type Config struct {
	Gate *gate.Gate
	// Path is absolute. Name is the same on each node of a fleet.
	Path, Name string
	// InstallToken is "" if the license is installed only by hand.
	InstallToken string
}

// A File is a site license's file. It is safe for concurrent use.
type File struct {
	config  Config
	current atomic.Pointer[issuer.SiteLicense]
	// problem says why the file is not the license in effect, or is nil.
	problem atomic.Pointer[error]
	// checked is the latest verdict on current, or nil before the first.
	checked atomic.Pointer[gate.SiteTerms]
	// ctx ends with [File.Close].
	ctx  context.Context
	stop context.CancelFunc

	// mu orders changes of the license, and guards the rest.
	mu sync.Mutex
	// applied is what the file held when it was last acted on, and seen at the last look.
	applied, seen content
	// refused is the last content that has not replaced a working license.
	refused content
	// readings are those of applied, among which to choose again once the license is refused.
	readings []*issuer.SiteLicense
	// licenseID is the last that this node has told the store of.
	licenseID string
	// shared is the fleet's copy as this process has last acted on it.
	shared string
}

// content is a file's text, or why it cannot be read. A missing file is an empty one.
type content struct{ text, failure string }

// Open reads the file, which may be missing. [File.Follow] keeps it current.
func Open(config Config) (*File, error) {
	if info, err := os.Stat(config.Path); err == nil && info.IsDir() {
		return nil, fmt.Errorf("%s is a directory; name the license's file", config.Path)
	}
	f := &File{config: config}
	f.ctx, f.stop = context.WithCancel(context.Background())
	f.seen = f.read()
	readings, err := f.seen.parse()
	if readings != nil {
		f.current.Store(readings[0])
	}
	if len(readings) <= 1 { // or else the first poll chooses
		f.applied = f.seen
	}
	f.setProblem(err)
	return f, nil
}

// Current returns the license in effect, or nil.
func (f *File) Current() *issuer.SiteLicense { return f.current.Load() }

// Problem returns why the file's content is not in effect, or nil.
func (f *File) Problem() error {
	if err := f.problem.Load(); err != nil {
		return *err
	}
	return nil
}

func (f *File) setProblem(err error) { f.problem.Store(&err) }

// Terms returns what the license in effect gives.
func (f *File) Terms(ctx context.Context, hub *state.Handle) gate.SiteTerms {
	return f.config.Gate.CheckSite(ctx, hub, f.Current(), verify.Entitlements{})
}

func (f *File) read() content {
	raw, err := smallfile.Read(f.config.Path, 4*keytext.MaxSite) // as UTF-32
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return content{failure: err.Error()}
	}
	return content{text: textenc.Trim(textenc.Decode(raw))}
}

// parse returns neither a license nor an error for an empty file.
func (c content) parse() ([]*issuer.SiteLicense, error) {
	switch {
	case c.failure != "":
		return nil, errors.New(c.failure)
	case c.text == "":
		return nil, nil
	}
	return keytext.ReadSite(c.text, "")
}

// Follow looks at the file each second until [File.Close]. Polling also works on
// network mounts, and behind symbolic links that are swapped.
func (f *File) Follow() {
	ctx := f.ctx
	go func() {
		for ctx.Err() == nil {
			if hub, ok := f.config.Gate.Hub.Enter(ctx); ok {
				f.poll(ctx, hub)
				hub.Leave()
			}
			select {
			case <-ctx.Done():
			case <-time.After(time.Second):
			}
		}
	}()
}

// Close ends [File.Follow]. The license last seen stays in effect.
func (f *File) Close() { f.stop() }

func (f *File) poll(ctx context.Context, hub *state.Handle) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.takeFromFleet(ctx, hub)
	now, before := f.read(), f.seen
	f.seen = now
	// An editor may empty or remove a file for a moment as it saves.
	if now != f.applied && (now.text != "" || now == before) {
		f.apply(ctx, hub, now)
	} else if now == f.applied && now.text != "" && f.Current() != nil {
		f.setProblem(nil) // a bad change has been undone
	}
	terms := f.Terms(ctx, hub)
	if terms.Denial != nil && len(f.readings) > 1 {
		if best := f.choose(ctx, hub, f.readings, verify.Entitlements{}); best.Denial == nil {
			f.swap(ctx, hub, best.lic, best.SiteTerms)
			return
		}
	}
	f.note(ctx, hub, terms)
}

// note takes the terms of the license that is, or is about to be, in effect. One that is
// refused has no date, so it can still mend the time once the machine's clock is set right.
func (f *File) note(ctx context.Context, hub *state.Handle, terms gate.SiteTerms) {
	if terms.License != nil {
		hub.NoteSiteLicense(terms.License.ID, terms.Signed)
	}
	f.carrySeats(ctx, hub, terms.License)
	f.checked.Store(&terms)
}

// apply puts the file's content into effect, unless that is no license and the one in effect is.
// Then the next poll tries again, since an issuer may come to know a new key.
func (f *File) apply(ctx context.Context, hub *state.Handle, c content) {
	log := f.config.Gate.Log.With(zap.String("file", f.config.Path))
	readings, err := c.parse()
	chosen := f.choose(ctx, hub, readings, verify.Entitlements{})
	lic, next := chosen.lic, chosen.SiteTerms
	if d := next.Denial; d != nil && (d.Code == denial.ValidationError || d.Code == denial.InvalidLicense) {
		err = Reason(next.Denial)
	}
	known := f.Problem()
	if err != nil && (c == f.refused || f.Terms(ctx, hub).Denial == nil) {
		f.refused = c
		f.setProblem(err)
		if known == nil || known.Error() != err.Error() {
			log.Error("the site license's file cannot be used; the license that it held stays in effect until the next restart or reload", zap.Error(err))
		}
		return
	}
	f.applied, f.refused, f.readings = c, content{}, readings
	before := f.Current()
	f.swap(ctx, hub, lic, next)
	switch {
	case lic == nil && err != nil:
		f.setProblem(err)
		log.Error("the site license's file cannot be used", zap.Error(err))
	case lic == nil:
		log.Warn("the site license has been removed")
	case next.Denial != nil:
		log.Error("the site license has been replaced by one that is refused", zap.Error(next.Denial))
	case before == nil || before.Text != lic.Text:
		log.Info("the site license has been replaced", zap.String("license_id", next.License.ID))
	}
}

// Reason returns the error behind the denial of a site license.
func Reason(d *denial.Denial) error {
	if d.Code == denial.InvalidLicense && d.Cause != nil {
		return d.Cause
	}
	return d
}

// swap puts lic into effect, which gives terms.
func (f *File) swap(ctx context.Context, hub *state.Handle, lic *issuer.SiteLicense, terms gate.SiteTerms) {
	f.note(ctx, hub, terms)
	f.current.Store(lic)
	f.setProblem(nil)
}
