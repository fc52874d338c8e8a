// Example decides the requests on standard input, one JSON object on each line.
//
//	go run ./example SHAPER [--log FILE] [--traffic P] [--bench] [--threads N] < requests.jsonl
//
// A line has "request" and "bidders", and may have "today" and "must_call". For --log it may have
// "bids": by bidder, a price or prices by ad unit. They stand in for the answers to real calls.
package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"sort"
	"sync/atomic"
	"time"

	"callout-gym/callout"
)

func main() {
	log.SetFlags(0)
	logName := flag.String("log", "", "write the rows to this new file, as JSON lines")
	traffic := flag.Float64("traffic", 1, "the part of the requests that the shaper decides")
	isBench := flag.Bool("bench", false, "print only the microseconds that a decision takes")
	threads := flag.Int("threads", 0, "with --bench, use so many, and print the 99th percentile too")
	if len(os.Args) < 2 {
		log.Fatal("Give a shaper's folder: example SHAPER [--bench] < requests.jsonl")
	}
	check(flag.CommandLine.Parse(os.Args[2:]))
	shaper, err := callout.Load(os.Args[1], *traffic, 1)
	check(err)
	if *isBench {
		bench(shaper, *threads)
		return
	}

	out := bufio.NewWriter(os.Stdout)
	var rows *bufio.Writer
	if *logName != "" {
		file, err := os.OpenFile(*logName, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		check(err)
		rows = bufio.NewWriter(file)
		defer func() { check(rows.Flush()); check(file.Close()) }()
	}
	eachRequest(out, func(request callout.Request, line []byte) {
		decision := shaper.Decide(request)
		defer decision.Release()
		probabilities := map[string]float64{}
		for i, name := range decision.Candidates {
			probabilities[name] = decision.Probabilities[i]
		}
		called := append([]string{}, decision.Called...)
		check(json.NewEncoder(out).Encode(map[string]any{"called": called, "probabilities": probabilities}))
		if rows != nil {
			writeRows(rows, decision, line)
		}
	})
	check(json.NewEncoder(os.Stderr).Encode(shaper.Counts()))
}

// eachRequest flushes out whenever it has to wait for input.
func eachRequest(out *bufio.Writer, handle func(callout.Request, []byte)) {
	in := bufio.NewReaderSize(os.Stdin, 1<<16)
	for number := 1; ; number++ {
		line, err := in.ReadBytes('\n')
		if len(bytes.TrimSpace(line)) > 0 {
			var request callout.Request
			if err := json.Unmarshal(line, &request); err != nil {
				log.Printf("Line %d is no request, so nobody is called: %v", number, err)
			}
			handle(request, line)
		}
		if in.Buffered() == 0 {
			check(out.Flush())
		}
		if err == io.EOF {
			return
		}
		check(err)
	}
}

func writeRows(to io.Writer, decision *callout.Decision, line []byte) {
	var answers struct{ Bids map[string]any }
	_ = json.Unmarshal(line, &answers) // a line without sound bids has none
	for _, row := range decision.Rows() {
		if row["status"] == nil {
			row["bid"] = answers.Bids[row["bidder"].(string)]
			if byUnit, ok := row["bid"].(map[string]any); ok {
				row["bid"] = byUnit[fmt.Sprint(row["ad_unit"])]
			}
		}
		check(json.NewEncoder(to).Encode(row))
	}
}

// bench times the last of three passes, from requests in memory to their decisions.
func bench(shaper *callout.Shaper, threads int) {
	var requests []callout.Request
	eachRequest(bufio.NewWriter(io.Discard), func(request callout.Request, _ []byte) {
		requests = append(requests, request)
	})
	if len(requests) == 0 {
		log.Fatal("There are no requests on standard input.")
	}
	var times []float64
	var mean float64
	for pass := 0; pass < 3; pass++ {
		var next atomic.Int64 // threads take requests in order, as from a queue
		timed := make(chan []float64)
		start := time.Now()
		for thread := 0; thread == 0 || thread < threads; thread++ {
			go func() {
				own := make([]float64, 0, len(requests))
				for i := next.Add(1); i <= int64(len(requests)); i = next.Add(1) {
					before := time.Now()
					shaper.Decide(requests[i-1]).Release()
					own = append(own, time.Since(before).Seconds()*1e6)
				}
				timed <- own
			}()
		}
		times = <-timed
		for thread := 1; thread < threads; thread++ {
			times = append(times, <-timed...)
		}
		mean = time.Since(start).Seconds() * 1e6 / float64(len(requests))
	}
	sort.Float64s(times)
	if threads == 0 {
		fmt.Printf("%.2f\n", mean)
	} else {
		fmt.Printf("%.2f %.2f\n", mean, times[len(times)*99/100])
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
