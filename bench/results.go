package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"time"
)

// setup is everything that must be equal for two runs to share a table.
type setup struct {
	DiskBytes int64
	Limit     time.Duration
	Hardware  string
	Kernel    string
	Tools     string
}

// A sample is one run on one fresh mount.
type sample struct {
	Speed     float64 // in the workload's unit
	CPU       float64 // the daemon's microseconds for each MiB or operation
	PeakBytes int64   // the daemon's highest resident size
	MadeBytes int64   `json:",omitempty"` // the size of a race's result, where that counts
}

type cellKey struct {
	Row  string
	Mode mode
	Who  contestant
}

// A cell has samples, or the reason why it has none.
type cell struct {
	cellKey
	Samples []sample `json:",omitempty"`
	Reason  string   `json:",omitempty"`
	Failed  bool     `json:",omitempty"`
}

func (c cell) values(of func(sample) float64) []float64 {
	var values []float64
	for _, s := range c.Samples {
		values = append(values, of(s))
	}
	return values
}

func (c cell) speeds() []float64 { return c.values(func(s sample) float64 { return s.Speed }) }
func (c cell) speed() float64    { return median(c.speeds()) }
func (c cell) cpu() float64      { return median(c.values(func(s sample) float64 { return s.CPU })) }

func (c cell) peakBytes() int64 {
	var peak int64
	for _, s := range c.Samples {
		peak = max(peak, s.PeakBytes)
	}
	return peak
}

// A finding is one line of the table of cost as the work grows.
type finding struct {
	Row, What, Figure, Target string
	Verdict                   verdict
}

type results struct {
	Setup    setup
	Cells    []cell
	Findings []finding
}

func (res *results) cell(r row, m mode, who contestant) cell {
	key := cellKey{r.name, m, who}
	for _, c := range res.Cells {
		if c.cellKey == key {
			return c
		}
	}
	return cell{cellKey: key}
}

// put adds a cell, in place of an older one. Samples of two runs are never
// pooled, because the binary may have changed between them.
func (res *results) put(c cell) {
	res.Cells = append(slices.DeleteFunc(res.Cells, func(old cell) bool { return old.cellKey == c.cellKey }), c)
}

func (res *results) putFindings(row string, found []finding) {
	res.Findings = slices.DeleteFunc(res.Findings, func(old finding) bool { return old.Row == row })
	for _, f := range found {
		f.Row = row
		res.Findings = append(res.Findings, f)
	}
}

// standing returns diskfuse's ratio to the faster peer, or 0, and the verdict.
func (res *results) standing(r row, m mode) (float64, verdict) {
	ours := res.cell(r, m, diskfuse)
	peer := max(res.cell(r, m, qemu).speed(), res.cell(r, m, other).speed())
	if ours.Failed {
		return 0, failed
	}
	if peer == 0 {
		return 0, unjudged
	}
	return ours.speed() / peer, r.in(m).judge(ours.speed(), peer, res.cell(r, m, rawFile).speed())
}

func loadResults(path string) (results, error) {
	var res results
	data, err := os.ReadFile(path)
	if err != nil {
		return res, fmt.Errorf("%w; a complete run or -merge writes it", err)
	}
	if err := json.Unmarshal(data, &res); err != nil {
		return res, fmt.Errorf("%s: %w; remove it", path, err)
	}
	return res, nil
}

func (res *results) save(path string) error {
	data, err := json.MarshalIndent(res, "", " ")
	if err != nil {
		return err
	}
	if err := os.WriteFile(path+".new", append(data, '\n'), 0o644); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}
