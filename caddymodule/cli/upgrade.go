package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/handover"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

const (
	exitNotAsked = 2
	exitNotBack  = 3
)

type upgradeOptions struct {
	server       server
	grace, wait  time.Duration
	force, offer bool
}

func upgradeCommand() *cobra.Command {
	var o upgradeOptions
	cmd := &cobra.Command{
		Use:   "upgrade [--grace <duration>] [--force]",
		Short: "Has a running gateway switch to its new binary, with no request refused",
		Long: `First put the new binary where the gateway was started from. The gateway has it
validate the configuration file, finishes its open requests, and becomes the new
program. It keeps its process id and its ports; new connections wait meanwhile.
Linux only.

The exit status is 0 when the new program serves, 1 if the gateway has refused and
goes on as before, 2 if it could not be asked, and 3 if it has not come back.`,
		Example: `  install tollgate /usr/local/bin/ && tollgate license upgrade`,
		Args:    cmdline.MaxArgs(0),
		RunE:    o.run,
	}
	flags := cmd.Flags()
	flags.DurationVar(&o.grace, "grace", 0, "how long open responses get to end (default: grace_period up to 30s, or else 5s)")
	flags.DurationVar(&o.wait, "wait", time.Minute, "how long to wait for the new program after that")
	flags.BoolVar(&o.force, "force", false, "restart even if the binary has not changed")
	flags.BoolVar(&o.offer, handover.OfferFlag, false, "")
	_ = flags.MarkHidden(handover.OfferFlag) // the flag exists
	o.server.addTo(cmd)
	resolve := cmd.PreRunE
	cmd.PreRunE = func(cmd *cobra.Command, args []string) error {
		if o.offer { // which needs no address, and must not fail for one
			return nil
		}
		return resolve(cmd, args)
	}
	return cmd
}

func (o *upgradeOptions) run(cmd *cobra.Command, _ []string) error {
	switch {
	case o.offer:
		return json.NewEncoder(cmd.OutOrStdout()).Encode(handover.OwnOffer())
	case cmd.Flags().Changed("grace") && o.grace <= 0, o.wait <= 0:
		return errors.New("--grace and --wait must be above zero")
	}
	if _, err := getJSON[admin.Running](&o.server, admin.UpgradePath); err != nil {
		return exit(cmd, exitNotAsked, fmt.Errorf("%w; a gateway of the first release is upgraded by a restart", err))
	}
	begun, err := postJSON[admin.Upgrading](&o.server, admin.UpgradePath, admin.Upgrade{Grace: caddy.Duration(o.grace), Force: o.force})
	if hadNoEffect(err) {
		return err
	} else if err != nil {
		return exit(cmd, exitNotBack, err)
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), 2*time.Duration(begun.Grace)+o.wait)
	defer cancel()
	for idle.Sleep(ctx, 100*time.Millisecond, nil) {
		if now, err := getJSON[admin.Running](&o.server, admin.UpgradePath); err == nil && now.Run != begun.From.Run {
			if now.FellBack {
				return fmt.Errorf("%s could not be run, so the gateway has started its old program again; its log says why", table.Printable(begun.Program))
			}
			cmdline.Note(cmd, "%s", table.Printable(fmt.Sprintf("The gateway now runs %s: %s. It was %s.", begun.Program, now.Version, begun.From.Version)))
			return nil
		}
	}
	return exit(cmd, exitNotBack, fmt.Errorf("the new program does not answer at %s; read the gateway's log, and start it if it has ended", o.server.address))
}
