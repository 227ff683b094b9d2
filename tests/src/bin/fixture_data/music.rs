//! Models over some of the tables of the Chinook database.

use reactor_data::prelude::*;
use reactor_server::{Request, Result};

#[derive(Model)]
#[model(table = "artist")]
struct Artist {
    #[model(key)]
    artist_id: i32,
    #[model(has_many = "artist_id")]
    albums: Related<Vec<Album>>,
}

#[derive(Model)]
#[model(table = "album")]
struct Album {
    #[model(key)]
    album_id: i32,
    #[model(has_many = "album_id")]
    tracks: Related<Vec<Track>>,
}

#[derive(Model)]
#[model(table = "track")]
struct Track {
    #[model(key)]
    track_id: i32,
    album_id: Option<i32>,
    #[model(belongs_to = "album_id")]
    album: Related<Album>,
    #[model(many_to_many("playlist_track", "track_id", "playlist_id"))]
    playlists: Related<Vec<Playlist>>,
}

#[derive(Model)]
#[model(table = "playlist")]
struct Playlist {
    #[model(key)]
    playlist_id: i32,
}

/// Counts the first artists, their albums, their tracks, and the places of those in playlists.
pub async fn count(request: Request) -> Result<String> {
    let (db, way) = (request.database().await?, request.param::<String>("way")?);
    let query = Artist::select()
        .order_by(Artist::ARTIST_ID)
        .limit(request.param("limit")?);
    let all = || Artist::ALBUMS.with(Album::TRACKS.with(Track::PLAYLISTS).with(Track::ALBUM));
    let mut artists = if way == "eager" {
        query.load(all())
    } else {
        query
    }
    .all(&db)
    .await?;
    if way == "later" {
        all().load(&mut artists, &db).await?;
    }
    let (mut albums, mut tracks, mut places) = (0, 0, 0);
    for artist in &artists {
        for album in artist.albums.load(&db).await? {
            albums += 1;
            for track in album.tracks.load(&db).await? {
                tracks += usize::from(track.album.load(&db).await?.album_id == album.album_id);
                places += track.playlists.load(&db).await?.len();
            }
        }
    }
    Ok(format!("{} {albums} {tracks} {places}", artists.len()))
}
